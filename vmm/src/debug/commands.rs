//! gdb's `monitor` commands.

use irs_sched::Thread;

use super::Result;
use super::timeline::Timeline;

const HELP: &str = "\
monitor clocks             each thread's count of events
monitor waits              what each thread waits for
monitor goto THREAD:EVENT  go forwards or backwards to where a thread has come to an event";

pub fn run(timeline: &mut Timeline, command: &str) -> Result<String> {
    let words: Vec<&str> = command.split_whitespace().collect();
    Ok(match words[..] {
        ["clocks"] => {
            let clocks = (1..).zip(timeline.present()?.tracee.monitor.clocks());
            lines(clocks.map(|(thread, clock): (Thread, _)| format!("thread {thread}: {clock}")).collect())
        }
        ["waits"] => lines(timeline.present()?.tracee.monitor.waits()),
        ["goto", place] => match parse_place(place) {
            Some((role, event)) => go_to(timeline, role, event)?,
            None => "expected THREAD:EVENT, both counted from 1, as in `monitor goto 2:15`".into(),
        },
        _ => HELP.into(),
    })
}

fn lines(lines: Vec<String>) -> String {
    if lines.is_empty() { "the program has had no threads or events yet".into() } else { lines.join("\n") }
}

fn parse_place(text: &str) -> Option<(Thread, u64)> {
    let (thread, event) = text.split_once(':')?;
    Some((thread.parse().ok()?, event.parse().ok()?)).filter(|&(thread, event)| thread > 0 && event > 0)
}

fn go_to(timeline: &mut Timeline, role: Thread, event: u64) -> Result<String> {
    Ok(match timeline.go_to_event(role, event)? {
        None => format!("thread {role} never comes to an event {event}; nothing has moved"),
        Some(thread) => format!(
            "Thread {thread} is at event {role}:{event}. gdb cannot know that it has moved, so now run\n  \
             maintenance flush register-cache"
        ),
    })
}
