//! A value for every thread.

use alloc::vec::Vec;

use crate::Thread;

#[derive(Default)]
pub struct PerThread<T>(Vec<T>);

impl<T: Default> PerThread<T> {
    pub fn of(&mut self, thread: Thread) -> &mut T {
        if self.0.len() <= thread as usize {
            self.0.resize_with(thread as usize + 1, T::default);
        }
        &mut self.0[thread as usize]
    }
}
