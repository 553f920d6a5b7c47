/* Linked into every program built with `irs-vmm cc --manual`.
 * Under irs-vmm it leads to the runtime that the monitor has preloaded. Anywhere else it loads the copy
 * that it carries, so the program needs no file of ours.
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define IRS_OUT_OF_LINE
#include "irs.h"

struct interface {
    void (*initialize_trace)(const char *);
    void (*thread_reg)(int);
    void (*before)(int);
    void (*after)(int);
    void (*reset_clock)(void);
    struct irs_clocks clocks;
};

typedef struct interface entry_point(void);

static struct interface runtime;
struct irs_clocks irs_clocks;

/* The section also tells irs-vmm that the program is marked. */
__asm__(".pushsection .irs.marked,\"a\"\n"
        "carried_start:\n"
#ifdef IRS_RUNTIME_FILE
        ".incbin \"" IRS_RUNTIME_FILE "\"\n"
#endif
        "carried_end:\n"
        ".popsection");
extern const char carried_start[] __attribute__((visibility("hidden")));
extern const char carried_end[] __attribute__((visibility("hidden")));

static void *load_carried(void)
{
    /* Another marked library may have loaded its copy. */
    void *library = dlopen("libirs.so", RTLD_NOW | RTLD_NOLOAD);
    if (library) return library;

    int file = memfd_create("libirs.so", MFD_CLOEXEC);
    if (file < 0 || write(file, carried_start, carried_end - carried_start) != carried_end - carried_start) {
        perror("error: cannot unpack the irs-vmm runtime");
        exit(125);
    }
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    library = dlopen(path, RTLD_NOW);
    if (!library) {
        fprintf(stderr, "error: cannot load the irs-vmm runtime: %s\n", dlerror());
        exit(125);
    }
    return library;
}

__attribute__((constructor(101))) static void attach(void)
{
    entry_point *entry = (entry_point *)dlsym(RTLD_DEFAULT, "irs_marked_v1");
    if (!entry) entry = (entry_point *)dlsym(load_carried(), "irs_marked_v1");
    runtime = entry();
    irs_clocks = runtime.clocks;
}

void initialize_trace(const char *trace) { runtime.initialize_trace(trace); }
void thread_reg(int id) { runtime.thread_reg(id); }
void BeforeMA(int id) { runtime.before(id); }
void AfterMA(int id) { runtime.after(id); }
void irs_stop_before(int id) { runtime.before(id); }
void irs_stop_after(int id) { runtime.after(id); }
void reset_clock(void) { runtime.reset_clock(); }
