//! Spends a suite's time: first one run of every test, and then ever longer searches of those that are still open.

use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::results::Verdict;
use super::search::Search;
use crate::session::interrupt;

const LEAST_PATIENCE: Duration = Duration::from_secs(1);
const TIMES_THE_USUAL: u32 = 4;

pub trait Observer: Sync {
    /// A step of this test begins, with so many tests still open.
    fn working_on(&self, name: &str, open: usize);

    /// Comes once for each test.
    fn settled(&self, verdict: &Verdict);
}

/// How long a first run may take at least, before it is put off. So a few stress tests cannot keep all others from
/// running, and a suite whose tests are all slow still runs some.
fn patience(first_runs: &mut [Duration]) -> Duration {
    first_runs.sort();
    first_runs
        .get(first_runs.len() / 2)
        .map_or(Duration::MAX, |&usual| LEAST_PATIENCE.max(usual * TIMES_THE_USUAL))
}

/// Ends early on Ctrl-C.
pub fn spend(searches: &mut [Search], jobs: usize, deadline: Option<Instant>, observer: &impl Observer) {
    let left = || deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    loop {
        let mut open: Vec<_> = searches.iter_mut().filter(|search| search.is_open).collect();
        // Kept failures come first. Then quick tests, since what they leave of their share goes to the slow.
        // Those that can use one guest stay together.
        open.sort_by_cached_key(|search| {
            let family = search.family().map_or(usize::MAX, |family| family.number);
            let was_put_off = search.has_begun() && search.verdict.executions == 0;
            (search.has_begun() || !search.is_kept(), was_put_off, family, search.least_time())
        });
        let queue = Mutex::new((open.into_iter(), 0));
        let first_runs = Mutex::new(Vec::new());
        let first_runs = || first_runs.lock().unwrap_or_else(PoisonError::into_inner);
        let next = || {
            let (waiting, steps) = &mut *queue.lock().unwrap_or_else(PoisonError::into_inner);
            loop {
                let count = waiting.len();
                let search = waiting.next().filter(|_| interrupt::pending().is_none())?;
                let share = |left: Duration| left.mul_f64((jobs as f64 / count as f64).min(1.0));
                let time = match left() {
                    Some(left) if left <= search.least_time() => continue,
                    Some(left) if search.has_begun() => Some(share(left).max(search.least_time())),
                    Some(left) if !search.is_kept() => {
                        Some(share(left).max(patience(&mut first_runs())).min(left))
                    }
                    left => left,
                };
                *steps += 1;
                return Some((search, time, count));
            }
        };
        let work = || {
            let mut guest = None;
            while let Some((search, time, count)) = next() {
                observer.working_on(&search.verdict.name, count);
                let before = search.verdict.clone();
                search.step(time, &mut guest);
                if before.executions == 0 && search.verdict.executions > 0 {
                    first_runs().push(search.first_run);
                }
                // What a search says as it is killed is no verdict.
                if interrupt::pending().is_some() {
                    (search.verdict, search.is_open) = (before, true);
                } else if !search.is_open {
                    observer.settled(&search.verdict);
                }
            }
        };
        thread::scope(|scope| (0..jobs).for_each(|_| drop(scope.spawn(work))));
        if queue.into_inner().unwrap_or_else(PoisonError::into_inner).1 == 0 {
            break;
        }
    }
    searches.iter().filter(|search| search.is_open).for_each(|search| observer.settled(&search.verdict));
}
