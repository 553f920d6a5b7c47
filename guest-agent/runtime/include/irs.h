/* The IRS interface, for programs that mark their shared accesses by hand.
 * Build with `irs-vmm cc --manual` or `irs-vmm c++ --manual`.
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef IRS_H
#define IRS_H

#ifdef __cplusplus
extern "C" {
#endif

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

#ifdef __cplusplus
}
#endif

#endif
