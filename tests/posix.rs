//! Where the runtime stands in for libc, it keeps to the POSIX thread specification as libc does.

use crate::support::scheduled::{native_results, unmodified};
use crate::support::{Run, backends};

#[test]
fn corners_of_the_specification_behave_as_they_do_natively() {
    let program = unmodified("posix.c");
    let native = native_results(&program, &[], 1, 1).pop_first().unwrap();
    for backend in backends() {
        for policy in ["free", "round-robin", "qithread"] {
            let done = Run::on(backend)
                .option("--policy", policy)
                .option("--timeout", "60")
                .program(&program)
                .finish();
            assert_eq!(done.expect(0).stdout(), native);
        }
    }
}
