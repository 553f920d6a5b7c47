//! KVM's structures as bytes, one after another. Their layout is the kernel's, and does not change.

use std::slice;

use kvm_bindings::{
    kvm_debugregs, kvm_irqchip, kvm_lapic_state, kvm_mp_state, kvm_msr_entry, kvm_regs, kvm_sregs,
    kvm_vcpu_events, kvm_xcrs, kvm_xsave,
};

use crate::machine::kvm::error::Error;
use crate::machine::kvm::serial::Registers;

/// # Safety
/// The type must have no implicit padding, and any bytes must be a value of it.
pub unsafe trait Plain {}

macro_rules! plain {
    ($($name:ty),*) => {
        // SAFETY: these are integers, and KVM's structures of integers, which spell out their padding.
        $(unsafe impl Plain for $name {})*
    };
}

plain!(u32, u64, [Registers; 2], kvm_irqchip, kvm_mp_state, kvm_regs, kvm_sregs, kvm_xcrs, kvm_xsave);
plain!(kvm_debugregs, kvm_lapic_state, kvm_msr_entry, kvm_vcpu_events);

#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn put<T: Plain>(&mut self, value: &T) {
        // SAFETY: all of a `Plain` value's bytes are initialised.
        self.0.extend(unsafe { slice::from_raw_parts((&raw const *value).cast::<u8>(), size_of::<T>()) });
    }
}

pub struct Reader<'a>(pub &'a [u8]);

impl Reader<'_> {
    pub fn take<T: Plain>(&mut self) -> Result<T, Error> {
        let bytes = self.0.split_off(..size_of::<T>()).ok_or(Error::StaleSnapshot)?;
        // SAFETY: there are bytes enough, and any bytes are a `Plain` value.
        Ok(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_in_order_and_a_short_record_is_refused() {
        let registers = kvm_regs { rip: 7, r15: !0, ..Default::default() };
        let mut out = Writer::default();
        out.put(&1u32);
        out.put(&registers);
        let mut saved = Reader(&out.0);
        assert_eq!((saved.take::<u32>().unwrap(), saved.take::<kvm_regs>().unwrap()), (1, registers));
        assert!(Reader(&out.0[5..]).take::<kvm_regs>().is_err());
    }
}
