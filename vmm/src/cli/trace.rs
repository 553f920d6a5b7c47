//! `irs-vmm trace`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use irs_trace::{Format, Recording};

use super::machine::trace as machine;
use crate::error::Failure;
use crate::text_output;
use crate::trace_file::{AnyFile, TraceFile, abridge, printable};
use crate::views::{Lanes, Page};

/// How many differences `diff` lists in each direction.
const LISTED: usize = 10;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a trace and say what it holds
    Check(Input),
    /// Write a trace in the other form, or tidied in the same
    Convert {
        #[command(flatten)]
        input: Input,
        /// The file to write, or - for standard output
        #[arg(value_name = "OUT")]
        output: PathBuf,
        /// The form to write [default: gv if OUT ends in .gv or .dot, else vc]
        #[arg(long, value_name = "FORM")]
        to: Option<Form>,
        /// Leave out the orderings that others imply
        #[arg(long)]
        reduce: bool,
    },
    /// Exit with 0 if two traces give the same order, else with 1 and say where they differ
    Diff {
        a: PathBuf,
        b: PathBuf,
        /// Which of several traces to take, from 1: given once for both files, or once for each
        #[arg(long, value_name = "N")]
        trace_index: Vec<usize>,
    },
    /// Draw a trace as one web page, with a lane for each thread or task
    Show {
        #[command(flatten)]
        input: Input,
        /// The page to write, or - for standard output
        #[arg(short, long, value_name = "OUT.html")]
        output: PathBuf,
    },
}

#[derive(clap::Args)]
pub struct Input {
    /// A trace in either form, or - for standard input
    file: PathBuf,
    /// Which of the file's traces to take, from 1
    #[arg(long, value_name = "N")]
    trace_index: Option<usize>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Form {
    /// Vector clocks
    Vc,
    /// Graphviz
    #[value(alias = "dot")]
    Gv,
}

pub fn run(command: Command) -> Result<u8, Failure> {
    match command {
        Command::Check(input) => {
            let (name, mut lines) = match input.load_any()? {
                AnyFile::Threads(file) => (file.name().into(), summary(&file)),
                AnyFile::Machine(file) => (
                    file.name,
                    [machine::summary(&file.recording), machine::preemptions(&file.recording)].concat(),
                ),
            };
            lines[0] = format!("{name} is valid: {}", lines[0]);
            lines[1..].iter_mut().for_each(|line| line.insert_str(0, "  "));
            print(&lines)?;
        }
        Command::Show { input, output } => match input.load_any()? {
            AnyFile::Threads(file) => {
                let page = Page::new(file.name(), &summary(&file), file.trace())?;
                text_output::write(&output, |out| write!(out, "{page}"))?;
            }
            AnyFile::Machine(file) => {
                let (title, recording) = (&file.name, &file.recording);
                let page = Lanes { title, summary: &machine::summary(recording), recording };
                text_output::write(&output, |out| write!(out, "{page}"))?;
            }
        },
        Command::Convert { input, output, to, reduce } => {
            convert(&input.load()?, &output, to.unwrap_or_else(|| form_of(&output)), reduce)?;
        }
        Command::Diff { a, b, trace_index } => {
            let a = Input { file: a, trace_index: trace_index.first().copied() }.load()?;
            return diff(&a, &Input { file: b, trace_index: trace_index.last().copied() }.load()?);
        }
    }
    Ok(0)
}

impl Input {
    fn load_any(&self) -> Result<AnyFile, Failure> {
        let file = AnyFile::load(&self.file, self.trace_index)?;
        if let AnyFile::Threads(file) = &file {
            warn(file.warning());
        }
        Ok(file)
    }

    fn load(&self) -> Result<TraceFile, Failure> {
        let file = TraceFile::load(&self.file, self.trace_index)?;
        warn(file.warning());
        Ok(file)
    }
}

fn summary(file: &TraceFile) -> Vec<String> {
    let trace = file.trace();
    let form = match file.format() {
        Format::VectorClock => "vector-clock",
        Format::Graphviz => "Graphviz",
    };
    let threads = counted(trace.threads().into(), "thread");
    let constraints = counted(trace.constraints().len() as u64, "constraint");
    let mut lines = vec![format!("{threads} and {constraints}, in {form} form")];
    if let Some(Recording { command, seed, cpus, policy, ending, threads, .. }) = trace.recording() {
        let events = counted(threads.iter().map(|log| log.events).fold(0, u64::saturating_add), "event");
        lines.push(format!("recorded from: {}", String::from_utf8_lossy(&command.join(&b' '))));
        lines.push(format!("policy {policy}, seed {seed}, {}, {events}", counted((*cpus).into(), "CPU")));
        lines.push(format!("ending: {ending}"));
    }
    if let command @ [_, ..] = &trace.supplement().program[..] {
        lines.push(format!("found with: {}", String::from_utf8_lossy(&command.join(&b' '))));
    }
    for stale in &trace.supplement().stale_loads {
        let [load, missed] =
            [stale.load, stale.missed].map(|it| format!("event {} of thread {}", it.number, it.thread));
        lines.push(format!("the load at {load} misses the store at {missed}"));
    }
    if let Some((event, text)) = &trace.annotations().failure {
        lines.push(format!("failure at event {} of thread {}: {text}", event.number, event.thread));
    }
    lines
}

fn form_of(path: &Path) -> Form {
    let extension = path.extension().unwrap_or_default();
    if ["gv", "dot"].iter().any(|graph| extension.eq_ignore_ascii_case(graph)) { Form::Gv } else { Form::Vc }
}

fn convert(file: &TraceFile, output: &Path, form: Form, reduce: bool) -> Result<(), Failure> {
    let reduced = reduce.then(|| file.trace().reduced());
    let trace = reduced.as_ref().unwrap_or(file.trace());
    let loses_header = matches!(form, Form::Gv) && trace.recording().is_some();
    warn(loses_header.then(|| "warning: a graph keeps the order, but not the recording's header".into()));
    Ok(text_output::write(output, |out| match form {
        Form::Vc => trace.write_vc(out),
        Form::Gv => trace.write_dot(out),
    })?)
}

fn diff(a: &TraceFile, b: &TraceFile) -> Result<u8, Failure> {
    let (only_a, only_b) = (orderings_only_in(a, b), orderings_only_in(b, a));
    let (name_a, name_b) = (a.name(), b.name());
    let mut lines = vec![match (only_a.is_empty(), only_b.is_empty()) {
        (true, true) => format!("{name_a} and {name_b} give the same order"),
        (false, true) => format!("{name_a} is stricter than {name_b}"),
        (true, false) => format!("{name_a} is looser than {name_b}"),
        (false, false) => format!("{name_a} and {name_b} give different orders"),
    }];
    for (file, indices) in [(a, &only_a), (b, &only_b)].into_iter().filter(|(_, indices)| !indices.is_empty())
    {
        lines.push(format!("{} only in {}:", counted(indices.len() as u64, "ordering"), file.name()));
        let describe = |&index: &usize| {
            format!("{}: {}", file.trace().constraints()[index], file.asked_at(index).unwrap_or_default())
        };
        let listed = abridge(indices.iter().map(describe), indices.len(), LISTED);
        lines.extend(listed.iter().map(|line| format!("  {line}")));
    }
    print(&lines)?;
    Ok(u8::from(!only_a.is_empty() || !only_b.is_empty()))
}

/// The indices of the constraints of `file` that `other` does not imply, as they stand in the text.
/// If they all come just after the end of the run that `other` describes, they get a warning instead.
fn orderings_only_in(file: &TraceFile, other: &TraceFile) -> Vec<usize> {
    let trace = file.trace();
    let unmatched = trace.not_implied_by(other.trace());
    let is_unmatched = |&index: &usize| unmatched.binary_search(&trace.constraints()[index]).is_ok();
    let mut indices: Vec<_> = (0..trace.constraints().len()).filter(is_unmatched).collect();
    if unmatched.iter().all(|constraint| other.trace().ends_before(constraint)) {
        let reason = format!("\n  going by the events that {} lists; this is not compared", other.name());
        warn(file.never_applied(indices).map(|warning| warning + &reason));
        return Vec::new();
    }
    indices.sort_by_cached_key(|&index| trace.origin(index).map(|origin| origin.span.start));
    indices
}

/// With no separators between digits, since scripts read these lines.
fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn print(lines: &[String]) -> Result<(), text_output::Error> {
    text_output::write(Path::new("-"), |out| {
        lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))
    })
}

fn warn(warning: Option<String>) {
    if let Some(warning) = warning {
        // With the stream closed there is nobody to tell.
        let _ = writeln!(io::stderr(), "{warning}");
    }
}
