//! What each policy costs unmodified programs, against a native run. They are real programs: our own kernels would be kinder.

use std::fs;
use std::path::{Path, PathBuf};

use irs_sched::Rng;
use irs_vmm::tool;

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result};
use crate::figure::{Case, Figure};
use crate::lab::Lab;
use crate::run::Run;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "policies",
    about: "The policies against plain pthreads, on real programs with 2 threads, with no VM",
    tables: &[Table::new("", "Seconds", Layout::RatiosAndMean)],
    run: |lab| run(lab, Backend::Host),
};

pub const ON_QEMU: Suite = Suite {
    name: "policies-qemu",
    about: "The same under QEMU",
    tables: &[Table::new("", "Seconds", Layout::RatiosAndMean)],
    run: |lab| run(lab, Backend::Qemu),
};

pub const ON_KVM: Suite = Suite {
    name: "policies-kvm",
    about: "The same under hardware KVM",
    tables: &[Table::new("", "Seconds", Layout::RatiosAndMean)],
    run: |lab| match Backend::kvm() {
        Some(Backend::HardwareKvm) => run(lab, Backend::HardwareKvm),
        _ => {
            eprintln!("skipped policies-kvm: this machine has no hardware KVM");
            Ok(Vec::new())
        }
    },
};

/// `lockstep` is left out because it needs accesses to count, and `dthreads` has a suite of its own.
const POLICIES: [&str; 5] = ["qithread", "round-robin", "logical-time", "serial", "free"];

struct Workload {
    name: &'static str,
    program: PathBuf,
    arguments: String,
    /// What it opens without naming it.
    needs: Vec<PathBuf>,
}

fn run(lab: &Lab, backend: Backend) -> Result<Vec<Figure>> {
    // Each step of the scale is about 25 ms of one core for each workload.
    let scale = match (backend, lab.quick) {
        (Backend::Qemu, true) => 1,
        (Backend::Qemu, false) => 3,
        (_, true) => 8,
        (_, false) => 32,
    };
    let policies = match (backend, lab.quick) {
        (Backend::Qemu, _) => &POLICIES[..1],
        (_, true) => &POLICIES[..3],
        (_, false) => &POLICIES,
    };
    let measure = |workload: &Workload| {
        let complete = |run: Run| {
            let run = workload.needs.iter().fold(run, |run, path| run.option("--copy").option(path));
            workload.arguments.split(' ').fold(run.option("--vcpus=2"), Run::argument)
        };
        let start = |backend| complete(lab.run(backend, &workload.program));
        let right = &start(Backend::Native).output()?;
        let case = |label: &str, backend, run: Run| {
            Case::new(label, backend, move || Ok(run.expect_output(right)?.program_time()))
        };
        let mut cases = vec![case("native", Backend::Native, start(Backend::Native))];
        if backend != Backend::Host {
            let without_runtime = lab.run(backend, Path::new("env")).argument("--unset=LD_PRELOAD");
            cases.push(case(
                "VM alone",
                backend,
                complete(without_runtime.argument(workload.program.display())),
            ));
        }
        cases.extend(
            policies
                .iter()
                .map(|policy| case(policy, backend, start(backend).option("--policy").option(policy))),
        );
        lab.measure(workload.name, &format!("{}, the program alone", workload.name), "s", &cases)
    };
    workloads(lab, scale)?.iter().map(measure).collect()
}

fn workloads(lab: &Lab, scale: u64) -> Result<Vec<Workload>> {
    let text = |name: &str, bytes: u64| {
        let path = lab.path(name);
        fs::write(&path, words(bytes * scale)).context("write an input").map(|()| path.display().to_string())
    };
    let [small, medium] = [text("small", 300_000)?, text("medium", 625_000)?];
    let mut all = Vec::new();
    let mut add =
        |name, program: &str, arguments: String, needs: Vec<PathBuf>| match tool::in_path(program).pop() {
            Some(program) => all.push(Workload { name, program, arguments, needs }),
            None => eprintln!("skipped {name}: {program} is not installed"),
        };
    // Small inputs get small blocks, so that there are still several for each thread.
    let block = scale.div_ceil(8).min(9);
    add("pbzip2", "pbzip2", format!("-p2 -b{block} -c {small}"), vec![]);
    if let Some(pbzip2) = tool::in_path("pbzip2").pop() {
        let compress = lab.run(Backend::Native, &pbzip2).argument(format!("-fkb{block}")).argument(&medium);
        compress.output()?;
        add("pbzip2-d", "pbzip2", format!("-p2 -dc {medium}.bz2"), vec![]);
    }
    add("pigz", "pigz", format!("-p2 -nc {medium}"), vec![]);
    add("xz", "xz", format!("-T2 -1 --block-size={} -c {small}", 25_000 * scale), vec![]);
    add("zstd", "zstd", format!("-T2 -c {medium}"), vec![]);
    add("sort", "sort", format!("--parallel=2 -S300M {medium}"), vec![]);
    // ImageMagick gives a second thread only to a tall image.
    let image = lab.path("image.ppm");
    let (width, height) = (2 * scale, 8192);
    let pixels = &words(3 * width * height)[..(3 * width * height) as usize];
    fs::write(&image, format!("P6 {width} {height} 255\n{pixels}")).context("write an image")?;
    let blur = format!("-limit thread 2 {} -gaussian-blur 0x2 ppm:-", image.display());
    add("imagemagick", "convert-im6.q16", blur, imagemagick_folders());
    Ok(all)
}

/// Its settings, and the modules that it loads.
fn imagemagick_folders() -> Vec<PathBuf> {
    let entries =
        ["/etc", "/usr/lib/x86_64-linux-gnu"].map(Path::new).map(fs::read_dir).into_iter().flatten();
    let is_its = |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().starts_with(b"ImageMagick-6");
    entries.flatten().flatten().filter(is_its).map(|entry| entry.path()).collect()
}

/// At least `bytes` of short lines, whose words come from a fixed vocabulary.
fn words(bytes: u64) -> String {
    let mut rng = Rng::new(1);
    let mut word = |_| (0..2 + rng.below(7)).map(|_| char::from(b'a' + rng.below(16) as u8)).collect();
    let vocabulary: Vec<String> = (0..5000).map(&mut word).collect();
    let mut text = String::new();
    while (text.len() as u64) < bytes {
        text += &vocabulary[rng.below(5000) as usize];
        text.push(if rng.below(2) == 0 { '\n' } else { ' ' });
    }
    text
}
