//! gdb's orders to move, for a target that chooses its own signals.

use gdbstub::common::Tid;

#[derive(Default)]
pub struct Resumption {
    pub stepping: Option<Tid>,
    /// Whether the other threads are to stand still.
    pub is_alone: bool,
    pub is_backwards: bool,
}

/// Has a target note the orders in its field `resumption`. More methods of `MultiThreadResume` may follow.
macro_rules! note_resumptions {
    ($target:ty $(, $more:item)*) => {
        const _: () = {
            use gdbstub::common::{Signal, Tid};
            use gdbstub::target::ext::base::multithread::*;
            use $crate::gdb::Never;

            impl MultiThreadResume for $target {
                $($more)*

                fn resume(&mut self) -> Result<(), Never> {
                    Ok(())
                }

                fn clear_resume_actions(&mut self) -> Result<(), Never> {
                    self.resumption = Default::default();
                    Ok(())
                }

                fn set_resume_action_continue(&mut self, _: Tid, _: Option<Signal>) -> Result<(), Never> {
                    Ok(())
                }

                fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
                    Some(self)
                }

                fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
                    Some(self)
                }
            }

            impl MultiThreadSingleStep for $target {
                fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Never> {
                    self.resumption.stepping = Some(tid);
                    Ok(())
                }
            }

            impl MultiThreadSchedulerLocking for $target {
                fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Never> {
                    self.resumption.is_alone = true;
                    Ok(())
                }
            }
        };
    };
}

pub(crate) use note_resumptions;
