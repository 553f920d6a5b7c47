//! `--gdb-kernel`, driven by the real gdb.

use irs_vmm::kernel::small;

use crate::support::gdb::{Waiting, on, vms};
use crate::support::{Run, skip, soak};

/// Only our own kernel has its symbols.
fn backends() -> Vec<&'static str> {
    if small::path().is_ok_and(|path| path.exists()) {
        return vms();
    }
    skip("with the small kernel: `irs-vmm kernel build` has not been run");
    Vec::new()
}

fn uname(run: Run) -> Waiting {
    Waiting::start(run.program("uname"), "--gdb-kernel")
}

#[test]
fn gdb_stops_and_steps_the_kernel_with_vcpus_as_threads() {
    let script = r#"info threads
        x/s &linux_banner
        break *__x64_sys_newuname
        continue
        set $before = *(long *)&jiffies
        shell sleep 0.3
        maintenance flush dcache
        print *(long *)&jiffies - $before
        print $cs
        stepi
        print $pc != &__x64_sys_newuname
        detach"#;
    for backend in backends() {
        let pieces = [
            "1    Thread",
            "2    Thread",
            "Linux version",
            "in __x64_sys_newuname ()",
            "$1 = 0\n$2 = 16\n",
            "$3 = 1",
        ];
        assert_eq!(uname(on(backend)).debug(script).shows(&pieces).expect(0).stdout(), "Linux\n");
    }
}

#[test]
fn without_a_snapshot_the_kernel_is_debugged_from_its_start() {
    for backend in soak(backends().into_iter().take(1).collect(), backends()) {
        let session = uname(on(backend).flag("--no-snapshot")).debug("break start_kernel\ncontinue\nkill");
        session.shows(&["in start_kernel ()"]).expect(125).says("gdb has killed the guest");
    }
}

#[test]
fn a_lost_gdb_leaves_no_stopped_guest() {
    for backend in backends() {
        uname(on(backend)).debug("stepi\ndisconnect").done.expect(125).says("gdb went away");
    }
    on("host").option("--gdb-kernel", "0").program("uname").finish().expect(125).says("needs a VM");
}
