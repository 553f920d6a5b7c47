//! What `--share` costs at the start, and that the size of a share is no part of it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::Suite;
use crate::backend::Backend;
use crate::error::{Context, Result};
use crate::figure::{Case, Figure};
use crate::lab::Lab;
use crate::table::{Layout, Table};

pub const SUITE: Suite = Suite {
    name: "shares",
    about: "Start-up with shared paths of several sizes",
    tables: &[Table::new("", "A trivial program, s", Layout::List(&[]))],
    run,
};

const FILES: u32 = 100_000;
const FILE_BYTES: u64 = 1 << 20;

fn run(lab: &Lab) -> Result<Vec<Figure>> {
    let idle = lab.build("idle", "cc", include_str!("../../workloads/idle.c"))?;
    let (empty, large) = (folder_of(lab, 0)?, folder_of(lab, FILES)?);
    let shares: [(&str, Option<&Path>); 4] = [
        ("no share", None),
        ("an empty folder", Some(&empty)),
        ("100,000 files of 1 MiB", Some(&large)),
        ("/usr", Some("/usr".as_ref())),
    ];
    let case = |(label, share): (&str, Option<&Path>)| {
        let run = lab.run(Backend::Qemu, &idle);
        let run = share.into_iter().fold(run, |run, path| run.option("--share").option(path));
        Case::new(label, Backend::Qemu, move || Ok(run.expect("ready")?.wall_time()))
    };
    let title = "A trivial program from start to end, by what is shared";
    Ok(vec![lab.measure("shares", title, "s", &shares.map(case))?])
}

/// The files are sparse.
fn folder_of(lab: &Lab, files: u32) -> Result<PathBuf> {
    let folder = lab.path(&format!("{files}-files"));
    let create = |number: u32| File::create(folder.join(number.to_string()))?.set_len(FILE_BYTES);
    fs::create_dir(&folder)
        .and_then(|()| (0..files).try_for_each(create))
        .context("make a folder to share")?;
    Ok(folder)
}
