//! How much else the machine has to do. A guest's processes are killed and not awaited, so we cannot tell our own share
//! of the time from others'. We look in pauses instead.

use std::fs;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_millis(100);
const BETWEEN_PAUSES: Duration = Duration::from_secs(2);

/// When the last pause was, and the ticks of all pauses: idle, and in all.
static SEEN: Mutex<(Option<Instant>, [u64; 2])> = Mutex::new((None, [0; 2]));

fn ticks() -> Option<[u64; 2]> {
    let text = fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<u64> = text.split_whitespace().skip(1).take(8).map_while(|it| it.parse().ok()).collect();
    Some([ticks.get(3)? + ticks.get(4)?, ticks.iter().sum()])
}

/// For between two runs.
pub fn look() -> Option<()> {
    let (last, seen) = &mut *SEEN.lock().ok()?;
    if last.is_none_or(|last| last.elapsed() > BETWEEN_PAUSES) {
        let (before, after) = (ticks()?, (sleep(PAUSE), ticks()?).1);
        *seen = [0, 1].map(|at| seen[at] + after[at].saturating_sub(before[at]));
        *last = Some(Instant::now());
    }
    Some(())
}

/// The percentage of the CPUs that other work has had since this was last asked.
pub fn take() -> Option<u64> {
    look();
    let (_, [idle, all]) = std::mem::take(&mut *SEEN.lock().ok()?);
    (100 * all.saturating_sub(idle)).checked_div(all)
}
