//! The guest kernel's `perf` records.

use crate::machine::repeating::Event;

const COMM: u32 = 3;
const EXIT: u32 = 4;
const FORK: u32 = 7;
const SAMPLE: u32 = 9;
const COMM_IS_EXEC: u64 = 1 << 45;

/// Which ring the records are from.
#[derive(Clone, Copy)]
pub enum Ring {
    Log { sample_ids: [u64; 3] },
    Alarms,
}

/// Skips records of other kinds, and ends at one that is garbled.
pub fn parse(mut words: &[u64], ring: Ring) -> impl Iterator<Item = Event> {
    let records = std::iter::from_fn(move || {
        let length = (*words.first()? >> 48) as usize / 8;
        words.split_off(..length).filter(|record| !record.is_empty())
    });
    records.filter_map(move |record| event(record, ring))
}

fn event(record: &[u64], ring: Ring) -> Option<Event> {
    let (&header, body) = record.split_first()?;
    let high = |word: u64| (word >> 32) as u32;
    Some(match (header as u32, body, ring) {
        (SAMPLE, &[_, ids, ..], Ring::Alarms) => Event::Due { thread: high(ids) },
        (SAMPLE, &[id, ids, time, ..], Ring::Log { sample_ids: [switch, ..] }) if id == switch => {
            Event::Switch { thread: high(ids), time }
        }
        (SAMPLE, &[id, ids, time, ..], Ring::Log { sample_ids: [_, fault, served] })
            if id == fault || id == served =>
        {
            Event::Fault { thread: high(ids), time, is_served: id == served }
        }
        (SAMPLE, &[_, ids, time, _, site], _) => Event::Syscall { thread: high(ids), time, site },
        (FORK, &[processes, threads, ..], _) => {
            Event::Start { thread: threads as u32, process: processes as u32, parent: high(threads) }
        }
        (EXIT, &[_, threads, ..], _) => Event::End { thread: threads as u32, status: None },
        (COMM, &[ids, ref name @ ..], _) => Event::name(high(ids), name, header & COMM_IS_EXEC != 0),
        _ => return None,
    })
}

/// Puts any bytes through the parsers of what a guest's kernel writes.
pub fn fuzz_records(bytes: &[u8]) {
    let words: Vec<_> = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
    for ring in [Ring::Alarms, Ring::Log { sample_ids: [1, 2, 3] }] {
        parse(&words, ring).for_each(drop);
    }
    super::places::mappings(&String::from_utf8_lossy(bytes));
    super::ticks::sites(bytes);
    crate::machine::kvm::lockstep::fuzz_memory(bytes);
    super::idle::deadlines(&String::from_utf8_lossy(bytes));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_read_up_to_one_that_is_garbled() {
        let header = |kind: u32, words: u64| u64::from(kind) | (words * 8) << 48;
        let mut words = vec![header(FORK, 4), 2 << 32 | 2, 2 << 32 | 5, 0, header(77, 2), 0];
        words.extend([header(SAMPLE, 6), 8, 5 << 32 | 2, 100, 2, 0x40_1000]);
        let expected = [
            Event::Start { thread: 5, process: 2, parent: 2 },
            Event::Syscall { thread: 5, time: 100, site: 0x40_1000 },
        ];
        for garbled in [header(EXIT, 0), header(EXIT, 9)] {
            let words = [&words[..], &[garbled, header(EXIT, 3), 0, 0]].concat();
            assert!(parse(&words, Ring::Log { sample_ids: [5, 6, 7] }).eq(expected.clone()));
        }
    }
}
