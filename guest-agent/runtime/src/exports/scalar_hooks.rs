//! The hooks that `-fsanitize=thread` puts before loads and stores of a fixed size.
//!
//! Nearly every event comes through here, and a branch that is taken costs about as much as the work. So
//! the commonest case of [`accesses::try_start`] is written out in assembly, with none: an access within one
//! granule that the thread owns. A read of shared memory takes one. All else goes to [`accesses`].

use core::mem::offset_of;

use irs_abi::schedule::Slot;
use irs_sched::ownership::{COUNT_BITS, GRANULE_BITS};
use irs_sched::{Kind, checksum};

use crate::calls::accesses;
use crate::link::points;
use crate::os::caller;

macro_rules! scalar_hooks {
    ($($name:ident: $general:ident $kind:ident $size:literal;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(address: usize) {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "mov rax, qword ptr [rip + irs_tls@GOTTPOFF]",
                "mov rax, qword ptr fs:[rax]",
                "test rax, rax",
                "jz {pass_point}",
                // rcx: the count once this event is complete.
                "mov rcx, [rax + {count}]",
                "inc rcx",
                "cmp rcx, [rax + {stop}]",
                "ja 4f",
                ".if {size} > 1",
                "lea edx, [rdi + {size} - 1]",
                "xor edx, edi",
                "test dl, 1 << {granule_bits}",
                "jnz 4f",
                ".endif",
                // rdx: the granule's word, which is a stand-in if ownership is not tracked. rsi: its state.
                "mov rdx, rdi",
                "shr rdx, {granule_bits}",
                "and rdx, [rax + {mask}]",
                "mov r8, [rax + {table}]",
                "mov rsi, [r8 + 8 * rdx]",
                "mov r9, rsi",
                "shr r9, {count_bits}",
                "cmp r9d, [rax + {thread}]",
                "jne 5f",
                "shl r9, {count_bits}",
                "or r9, rcx",
                "mov [r8 + 8 * rdx], r9",
                ".if {is_write}",
                "mov rsi, [rsp]",
                "mov [rax + {write_address}], rdi",
                "mov [rax + {write_site}], rsi",
                "mov [rax + {write_count}], rcx",
                ".endif",
                "mov edx, [rax + {checksum}]",
                "rol edx, {rotation}",
                "add edx, {code}",
                "mov [rax + {checksum}], edx",
                "mov [rax + {count}], rcx",
                "ret",
                "5:",
                ".if !{is_write}",
                // Shared, and its last write known to come before this thread?
                "btr r9d, 63 - {count_bits}",
                "jnc 4f",
                "mov r8, [rax + {known}]",
                "shl rsi, 64 - {count_bits}",
                "shr rsi, 64 - {count_bits}",
                "cmp rsi, [r8 + 8 * r9]",
                "ja 4f",
                "mov edx, [rax + {checksum}]",
                "rol edx, {rotation}",
                "add edx, {code}",
                "mov [rax + {checksum}], edx",
                "mov [rax + {count}], rcx",
                "ret",
                ".endif",
                "4:",
                "mov esi, {size}",
                "mov rdx, [rsp]",
                "cmp byte ptr [rip + {is_watched}], 0",
                "je {general}",
                "lea r10, [rip + {general}]",
                "jmp {call_watched}",
                ".cfi_endproc",
                pass_point = sym points::pass,
                is_watched = sym caller::IS_WATCHED,
                call_watched = sym caller::call_watched,
                size = const $size,
                is_write = const matches!(Kind::$kind, Kind::Write) as u8,
                code = const checksum::code(Kind::$kind, $size) as i32,
                rotation = const checksum::ROTATION,
                granule_bits = const GRANULE_BITS,
                count_bits = const COUNT_BITS,
                count = const offset_of!(Slot, count),
                stop = const offset_of!(Slot, stop),
                checksum = const offset_of!(Slot, checksum),
                thread = const offset_of!(Slot, thread),
                known = const offset_of!(Slot, known),
                table = const offset_of!(Slot, granules),
                mask = const offset_of!(Slot, granule_mask),
                write_address = const offset_of!(Slot, write_address),
                write_site = const offset_of!(Slot, write_site),
                write_count = const offset_of!(Slot, write_count),
                general = sym accesses::$general,
            )
        }
    )*};
}

scalar_hooks! {
    __tsan_read1: read Read 1;
    __tsan_read2: read Read 2;
    __tsan_read4: read Read 4;
    __tsan_read8: read Read 8;
    __tsan_read16: read Read 16;
    __tsan_unaligned_read2: read Read 2;
    __tsan_unaligned_read4: read Read 4;
    __tsan_unaligned_read8: read Read 8;
    __tsan_unaligned_read16: read Read 16;
    __tsan_write1: write Write 1;
    __tsan_write2: write Write 2;
    __tsan_write4: write Write 4;
    __tsan_write8: write Write 8;
    __tsan_write16: write Write 16;
    __tsan_unaligned_write2: write Write 2;
    __tsan_unaligned_write4: write Write 4;
    __tsan_unaligned_write8: write Write 8;
    __tsan_unaligned_write16: write Write 16;
    __tsan_vptr_read: read Read 8;
    __tsan_vptr_update: write Write 8;
}
