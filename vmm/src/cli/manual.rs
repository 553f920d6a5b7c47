//! `irs-vmm completions` and `irs-vmm manual`, both made from the command line's own definition.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap_complete::Shell;

use crate::error::{Diagnose, Failure};
use crate::text_output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the completion script for a shell
    Completions { shell: Shell },
    /// Write the manual pages into a directory
    Manual {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write the manual into {0}")]
struct Unwritable(PathBuf, #[source] io::Error);

impl Diagnose for Unwritable {}

pub fn run(command: Command, mut definition: clap::Command) -> Result<u8, Failure> {
    match command {
        Command::Completions { shell } => {
            // Into memory, since the generator panics on a closed pipe.
            let (name, mut script) = (definition.get_name().to_owned(), Vec::new());
            clap_complete::generate(shell, &mut definition, name, &mut script);
            // For bash it spells our hyphen in two ways, and so would complete nothing after a subcommand.
            let script = String::from_utf8_lossy(&script).replace("irs__subcmd__vmm", "irs__vmm");
            text_output::write(Path::new("-"), |out| out.write_str(&script))?;
        }
        Command::Manual { directory } => fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(definition, &directory))
            .map_err(|source| Unwritable(directory, source))?,
    }
    Ok(0)
}
