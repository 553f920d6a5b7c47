//! How a call is caught: by a symbol that stands in for libc's or the compiler's, or by a [`trap`].
//!
//! As in [`calls`](crate::calls), each pointer is the caller's, and is used only as the C function of that name may use it.

#![allow(unsafe_op_in_unsafe_fn)]

/// The code of an export. It notes its return address, which reports turn into a source line, and jumps to `$body`.
macro_rules! stub {
    ($body:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            "mov r11, qword ptr [rip + irs_tls@GOTTPOFF]",
            "mov r10, qword ptr [rsp]",
            "mov qword ptr fs:[r11 + {site}], r10",
            "cmp byte ptr [rip + {is_watched}], 0",
            "je {body}",
            "lea r10, [rip + {body}]",
            "jmp {call_watched}",
            ".cfi_endproc",
            is_watched = sym $crate::os::caller::IS_WATCHED,
            call_watched = sym $crate::os::caller::call_watched,
            site = const $crate::os::tls::SITE,
            body = sym $body,
        )
    };
}

/// Exports C functions that are written out on the spot. `NAME::body` is the function without its stub.
macro_rules! export {
    ($($(#[$doc:meta])* fn $name:ident($($arg:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block)*) => {$(
        #[allow(non_camel_case_types)]
        pub struct $name {}

        impl $name {
            pub unsafe extern "C" fn body($($arg: $type),*) $(-> $result)? $body
        }

        $(#[$doc])*
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($arg: $type),*) $(-> $result)? {
            stub!($name::body)
        }
    )*};
}

/// Exports functions of `calls` under their own names. Each must be `extern "C"`. `a/b` exports `a` as `b` too.
macro_rules! forward {
    ($($module:ident: $($name:ident $(/$alias:ident)?)+;)*) => {$($(
        forward!(@one $name, $module::$name);
        $(forward!(@one $alias, $module::$name);)?
    )+)*};
    (@one $export:ident, $module:ident::$name:ident) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $export() {
            stub!(crate::calls::$module::$name)
        }
    };
}

mod annotations;
mod atomic_waits;
mod atomics;
mod c11;
mod files;
mod look_ups;
mod malloc;
mod marked;
mod marked_in_lockstep;
mod range_hooks;
mod scalar_hooks;
mod strings;
mod table;
mod temporary;
pub mod trap;
