//! What a search has shown, and no more than that.

use irs_abi::schedule::Caveat;
use irs_sched::search::Step;

use super::{Describer, Search};

/// Each of these leaves schedules that the search could not choose.
const BLIND_SPOTS: [(Caveat, &str); 4] = [
    (
        Caveat::OtherProcess,
        "a process that the program started had threads, and only the program's own are searched",
    ),
    (Caveat::UnseenAtomics, "uninstrumented code synchronises through atomics that we cannot see"),
    (Caveat::Stalled, "a thread spun or computed where we cannot see, and the others went on without it"),
    (Caveat::Outside, "threads were woken from outside the process, at moments that we did not choose"),
];

/// A reason why some schedules may not have been run.
enum Doubt<'a> {
    Stated(&'static str),
    /// Where two runs under one schedule part.
    Unrepeatable(usize, Option<&'a Step>),
}

impl Doubt<'_> {
    fn describe(self, describer: &Describer) -> String {
        match self {
            Self::Stated(text) => text.into(),
            Self::Unrepeatable(at, step) => {
                let place = step.map(|step| format!(", thread {} ({})", step.thread, describer.step(step)));
                format!(
                    "the program does not repeat itself under one schedule: two runs part at step {}{}",
                    at + 1,
                    place.unwrap_or_default()
                )
            }
        }
    }
}

fn doubts<'a>(search: &'a Search) -> impl Iterator<Item = Doubt<'a>> {
    let blind_spots = BLIND_SPOTS.iter().filter(|it| search.pool.has_met(it.0)).map(|it| Doubt::Stated(it.1));
    let unrepeatable = search.unrepeatable.as_ref().map(|(at, step)| Doubt::Unrepeatable(*at, step.as_ref()));
    let limits = [
        (
            search.dpor.as_ref().is_some_and(|dpor| dpor.gaps.too_large),
            "its executions are too long for dpor",
        ),
        (
            search.was_cut_short,
            "an execution had more steps than the log holds, and the rest went unexamined",
        ),
    ];
    blind_spots.chain(unrepeatable).chain(limits.into_iter().filter(|it| it.0).map(|it| Doubt::Stated(it.1)))
}

/// How many classes of schedule there are, if each has been run.
pub fn classes_if_complete(search: &Search) -> Option<u64> {
    let dpor = search.dpor.as_ref().filter(|dpor| dpor.is_complete() && doubts(search).next().is_none());
    dpor.map(|dpor| dpor.classes)
}

/// The verdict, and then what qualifies it.
pub fn verdict(search: &Search, describer: &Describer, is_unmodified: bool) -> Vec<String> {
    let Search { runs, failures, .. } = *search;
    let gaps = search.dpor.as_ref().map(|dpor| dpor.gaps).unwrap_or_default();
    let in_runs = if runs == 1 { "1 run".into() } else { format!("{runs} runs") };
    let headline = match (search.found.first(), classes_if_complete(search)) {
        (None, Some(1)) => {
            format!("the only class of schedule passes, under sequential consistency ({in_runs})")
        }
        (None, Some(all)) => {
            format!("all {all} classes of schedule pass, under sequential consistency ({in_runs})")
        }
        (None, None) => format!("none failed in {in_runs}, search incomplete"),
        (Some(found), _) if !search.settings.keeps_going => {
            format!("run {} failed: {}", found.run, found.symptom)
        }
        (Some(_), Some(all)) => {
            format!("{failures} of {in_runs} failed, and all {all} classes of schedule were run")
        }
        (Some(_), None) => format!("{failures} of {in_runs} failed, search incomplete"),
    };
    let assumptions = [
        (
            is_unmodified,
            "the program is unmodified, so only its synchronisation was searched; build it with `irs-vmm cc` to search its accesses",
        ),
        (
            gaps.spins,
            "a loop that changed nothing in three rounds was taken to be waiting, and not run for longer",
        ),
        (
            gaps.timeouts,
            "timeouts, and sleeps of over 100 ms, were not tried while another thread could go on",
        ),
    ];
    let assumed = assumptions.into_iter().filter(|it| it.0 && failures == 0).map(|it| it.1.into());
    let doubts = doubts(search).map(|doubt| doubt.describe(describer));
    [headline].into_iter().chain(doubts).chain(assumed).collect()
}
