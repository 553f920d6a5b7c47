/* Linked into every program built with `--ticks`. The compiler calls us at the start of each basic block,
 * and we add the block's weight to the thread's logical time.
 *
 * A block weighs 1, or what the profile that is built in says: the nanoseconds from its start to the next
 * block's, so calls into libraries included. Run with IRS_PROFILE=FILE, the program measures a profile.
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#define _GNU_SOURCE
#include <elf.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <time.h>
#include <unistd.h>

#include "irs.h"

#define HIDDEN __attribute__((visibility("hidden")))
#define HEADER "# irs-vmm ticks 1\n"

enum {
    /* Ticks are told to the scheduler in batches of at least this, which is long beside the telling. */
    BATCH = 1 << 14,
    /* Blocks are told apart by the return address of a call, which is longer than this. */
    GRAIN = 4,
    /* In so many nanoseconds the thread may have slept or been preempted. */
    SUSPECT = 20000,
};

/* The profile is data alone, so building it in moves no code. */
__asm__(".pushsection .rodata\nirs_profile:\n.incbin \"profile\"\n.byte 0\n.popsection");
extern const char irs_profile[] HIDDEN, __ehdr_start[] HIDDEN, __etext[] HIDDEN;

static uint32_t *weights;
static struct cost {
    uint64_t nanoseconds, visits;
} *costs;
static __thread uint64_t untold;

HIDDEN void __sanitizer_cov_trace_pc(void);

static size_t places(void) { return (__etext - __ehdr_start) / GRAIN + 1; }

static _Noreturn void fail(const char *why)
{
    fprintf(stderr, "error: %s\n", why);
    _exit(125);
}

static int64_t read_clock(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

/* Charges the last block. The CPU clock leaves out waiting, but is too slow to read at every block. */
__attribute__((noinline)) static void measure(size_t place)
{
    static __thread struct cost *last;
    static __thread int64_t since, charged;
    int64_t now = read_clock(CLOCK_MONOTONIC), spent = now - since;
    if (spent > SUSPECT) {
        int64_t used = read_clock(CLOCK_THREAD_CPUTIME_ID);
        if (used - charged < spent) spent = used > charged ? used - charged : 0;
        charged = used;
        now = read_clock(CLOCK_MONOTONIC);
    } else {
        charged += spent;
    }
    if (last) {
        __atomic_fetch_add(&last->nanoseconds, spent, __ATOMIC_RELAXED);
        __atomic_fetch_add(&last->visits, 1, __ATOMIC_RELAXED);
    }
    last = &costs[place];
    since = now;
}

void __sanitizer_cov_trace_pc(void)
{
    size_t place = ((const char *)__builtin_return_address(0) - __ehdr_start) / GRAIN;
    /* A block that ends in a jump to us returns to its caller, which may be in another file. */
    if (place >= places()) return;
    if (costs) return measure(place);
    untold += 1 + (weights ? weights[place] : 0);
    if (untold >= BATCH) {
        det_tick(untold);
        untold = 0;
    }
}

static void save_profile(void)
{
    /* Place 0 is no block. It was measured with nothing in it, which is the cost of measuring. */
    uint64_t overhead = costs[0].nanoseconds / costs[0].visits;
    FILE *file = fopen(getenv("IRS_PROFILE"), "w");
    if (!file) fail("cannot create the file that IRS_PROFILE names");
    fprintf(file, HEADER "%zx\n", places());
    for (size_t place = 1; place < places(); place++) {
        uint64_t mean = costs[place].visits ? costs[place].nanoseconds / costs[place].visits : 0;
        if (mean > overhead) fprintf(file, "%zx %llu\n", place, (unsigned long long)(mean - overhead));
    }
    if (fclose(file)) fail("cannot write the file that IRS_PROFILE names");
}

static void load_profile(void)
{
    const char *stale = "the profile is damaged or of other code; measure it again with IRS_PROFILE, and rebuild";
    char *rest;
    if (strtoul(irs_profile + strlen(HEADER), &rest, 16) != places()) fail(stale);
    if (!(weights = calloc(places(), sizeof *weights))) fail("out of memory for the profile");
    for (size_t place; (place = strtoul(rest, &rest, 16));) {
        uint64_t weight = strtoul(rest, &rest, 10);
        if (place >= places()) fail(stale);
        weights[place] = weight < INT32_MAX ? weight : INT32_MAX;
    }
    if (rest[strspn(rest, "\n")]) fail(stale);
}

/* A profile is the executable's. The blocks of a shared library weigh 1. */
__attribute__((constructor(101))) static void start(void)
{
    if (getauxval(AT_PHDR) != (uintptr_t)__ehdr_start + ((const Elf64_Ehdr *)__ehdr_start)->e_phoff) return;
    if (getenv("IRS_PROFILE")) {
        if (!(costs = calloc(places(), sizeof *costs))) fail("out of memory for the profile");
        for (int round = 0; round < 1000; round++) measure(0);
        atexit(save_profile);
    } else if (irs_profile[0]) {
        load_profile();
    }
}
