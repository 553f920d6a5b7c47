//! The compiler's other hooks for plain accesses, and its constructor.

use irs_abi::schedule::Build;

use crate::calls::{accesses, lifetime};
use crate::core::{process, thread};
use crate::link::{points, settings};
use crate::os::{modules, tls};

macro_rules! unaligned {
    ($($load:ident $store:ident $type:ty;)*) => {$(
        export! {
            fn $load(place: *const $type) -> $type {
                accesses::read(place.addr(), size_of::<$type>(), tls::site());
                place.read_unaligned()
            }

            fn $store(place: *mut $type, value: $type) {
                accesses::write(place.addr(), size_of::<$type>(), tls::site());
                place.write_unaligned(value);
            }
        }
    )*};
}

unaligned! {
    __sanitizer_unaligned_load16 __sanitizer_unaligned_store16 u16;
    __sanitizer_unaligned_load32 __sanitizer_unaligned_store32 u32;
    __sanitizer_unaligned_load64 __sanitizer_unaligned_store64 u64;
}

export! {
    fn __tsan_read_range(address: usize, size: usize) { accesses::read(address, size, tls::site()) }
    fn __tsan_write_range(address: usize, size: usize) { accesses::write(address, size, tls::site()) }

    /// Every instrumented file's constructor calls this.
    fn __tsan_init() {
        if thread::current().or_else(process::start_late).is_some() {
            modules::note_instrumented();
            lifetime::engage(Build::Instrumented);
        } else if !settings::get().monitored {
            points::open();
        }
    }
}
