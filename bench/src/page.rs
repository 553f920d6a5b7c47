//! Writing a suite's tables and charts into the manual.

use std::fs;
use std::path::Path;

use irs_vmm::cache::atomic;

use crate::error::{Context, Result, wrong_result};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/performance.md");
const END: &str = "<!-- end -->";

/// Replaces what stands between `<!-- SUITE -->` and the next end, and those of the charts that the page shows.
pub fn write(suite: &str, text: &str, charts: &[(String, String)]) -> Result<()> {
    let page = fs::read_to_string(PAGE).context("read the manual's page")?;
    let page =
        replace(&page, suite, text).ok_or_else(|| wrong_result(format!("a place for {suite}"), PAGE))?;
    for (name, chart) in charts.iter().filter(|(name, _)| page.contains(&format!("(charts/{name})"))) {
        let folder = Path::new(PAGE).with_file_name("charts");
        fs::create_dir_all(&folder).context("make a folder for charts")?;
        save(&folder.join(name), chart)?;
    }
    save(Path::new(PAGE), &page)
}

pub fn save(path: &Path, text: &str) -> Result<()> {
    atomic::write(path, text.as_bytes()).context(format!("write {}", path.display()))
}

fn replace(page: &str, suite: &str, text: &str) -> Option<String> {
    let start = format!("<!-- {suite} -->\n");
    let (before, rest) = page.split_once(&start)?;
    Some(format!("{before}{start}{text}{END}{}", rest.split_once(END)?.1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::suites::SUITES;

    #[test]
    fn each_suite_has_its_place_and_no_table_stands_elsewhere() {
        let mut page = fs::read_to_string(PAGE).unwrap();
        for suite in SUITES {
            page = replace(&page, suite.name, "").unwrap_or_else(|| panic!("{} has no place", suite.name));
        }
        assert_eq!(page.lines().find(|line| line.starts_with('|')), None);
    }
}
