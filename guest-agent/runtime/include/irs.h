/* The IRS interface, for programs that mark their shared accesses by hand, and the scheduling hints.
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef IRS_H
#define IRS_H

#ifdef __cplusplus
extern "C" {
#endif

/* Marked events. Build with `irs-vmm cc --manual` or `irs-vmm c++ --manual`. */

/* Follows `trace` from now on, with all clocks at zero. `irs-vmm --trace` overrides it.
 * Call it while no other thread is in an event or waits for one. */
void initialize_trace(const char *trace);

/* Makes the calling thread the trace's thread `id`. Threads count from 1. */
void thread_reg(int id);

/* Starts an event of thread `id`, once the trace allows it. */
void BeforeMA(int id);

/* Completes that event. */
void AfterMA(int id);

/* Sets all clocks to zero, so that the trace applies again from its start.
 * Call it while no other thread is in an event or waits for one. */
void reset_clock(void);

/* Hints to the policies round-robin, qithread and logical-time. They need only this header, work with any
 * GCC or Clang, and do nothing outside irs-vmm. */

static __inline__ void irs_give_hint_(int hint, unsigned long subject, unsigned size, unsigned patience)
{
    void (*runtime)(int, unsigned long, unsigned, unsigned);
    /* A weak symbol in C would be fixed as null when a program is linked without -pie. */
    __asm__(".weak irs_hint_v1\n\t"
            "{movq irs_hint_v1@GOTPCREL(%%rip), %0|mov %0, qword ptr irs_hint_v1@GOTPCREL[rip]}"
            : "=r"(runtime));
    if (runtime) runtime(hint, subject, size, patience);
}

/* Waits until `threads` threads have come with this `key`, so that they do what follows side by side.
 * It gives up once others have had `turns` turns, or are all blocked, and so cannot deadlock. */
static __inline__ void irs_soft_barrier(const void *key, unsigned threads, unsigned turns)
{
    irs_give_hint_(1, (unsigned long)key, threads, turns);
}

/* A performance-critical section: its synchronisation waits for no turn, and so may not repeat. */
static __inline__ void irs_pcs_enter(void) { irs_give_hint_(2, 0, 0, 0); }
static __inline__ void irs_pcs_exit(void) { irs_give_hint_(3, 0, 0, 0); }

/* The thread keeps the turn after its next operation. */
static __inline__ void irs_keep_turn(void) { irs_give_hint_(4, 0, 0, 0); }

/* Under qithread, uses up a turn. Put it on a branch that skips a wake-up which other threads make. */
static __inline__ void irs_dummy_sync(void) { irs_give_hint_(5, 0, 0, 0); }

/* A deterministic section: all of it is one turn, unless the thread blocks or yields in it. */
static __inline__ void det_start(void) { irs_give_hint_(6, 0, 0, 0); }
static __inline__ void det_end(void) { irs_give_hint_(7, 0, 0, 0); }

/* Under logical-time, adds to the thread's time. Call it before the work; a tick is about a nanosecond. */
static __inline__ void det_tick(unsigned long ticks) { irs_give_hint_(8, ticks, 0, 0); }

/* Under dthreads, the thread sits out the next `phases` serial phases. */
static __inline__ void irs_skip(unsigned phases) { irs_give_hint_(9, 0, phases, 0); }

/* The rest is not for programs to use. It spares optimised code the calls for events that neither wait nor
 * are waited for. The runtime says which clocks may be counted this way, and how far. */

struct irs_clock {
    unsigned long irs_count, irs_stop, irs_rest[30];
};
struct irs_clocks {
    volatile struct irs_clock *irs_first;
    unsigned long irs_length;
};
extern struct irs_clocks irs_clocks;

void irs_stop_before(int id);
void irs_stop_after(int id);

#if defined __OPTIMIZE__ && !defined IRS_OUT_OF_LINE
#define IRS_INLINE extern __inline__ __attribute__((__gnu_inline__, __always_inline__, __artificial__))

IRS_INLINE void BeforeMA(int id) {
    unsigned long irs_id = (unsigned)id;
    if (__builtin_expect(irs_id >= irs_clocks.irs_length ||
                             irs_clocks.irs_first[irs_id].irs_count >= irs_clocks.irs_first[irs_id].irs_stop,
                         0))
        irs_stop_before(id);
    __asm__ __volatile__("" : : : "memory");
}

IRS_INLINE void AfterMA(int id) {
    unsigned long irs_id = (unsigned)id, irs_next = 0;
    __asm__ __volatile__("" : : : "memory");
    if (__builtin_expect(irs_id < irs_clocks.irs_length &&
                             (irs_next = irs_clocks.irs_first[irs_id].irs_count + 1) <
                                 irs_clocks.irs_first[irs_id].irs_stop,
                         1))
        irs_clocks.irs_first[irs_id].irs_count = irs_next;
    else
        irs_stop_after(id);
    /* Also keeps the call from becoming a jump, which would lose the caller's line. */
    __asm__ __volatile__("" : : : "memory");
}

#undef IRS_INLINE
#endif

#ifdef __cplusplus
}
#endif

#endif
