/* Ways for a thread to end the whole program, and things that threads cannot do as processes. */
#include "check.h"

#include <dlfcn.h>

static const char *library;
__attribute__((constructor)) static void note_library(int argc, char **argv) { library = argv[argc - 1]; }

static void *idle(void *unused) { return sleep(3600), unused; }
static void *call(void *act) { return ((void (*)(void))act)(), NULL; }
static void *call_in_grandchild(void *act) { return (void *)spawn(call, (long)act); }

/* The thread's creator has ended by then, and another thread sleeps. */
static void in_a_thread(void (*act)(void)) {
    spawn(idle, 0);
    join(join(spawn(call_in_grandchild, (long)act)));
}

static void do_exit(void) { sleep(1), printf("leaving\n"), exit(7); }
static void do_succeed(void) { sleep(1), exit(0); }
static void do_abort(void) { sleep(1), abort(); }
static void do_fork(void) { fork(); }
static void do_load(void) { CHECK(dlopen(library, RTLD_NOW)); }
static void do_outlive(void) { sleep(1), printf("last\n"); }

static void exits(void) { in_a_thread(do_exit); }
static void succeeds(void) { in_a_thread(do_succeed); }
static void aborts(void) { in_a_thread(do_abort); }
static void forks(void) { in_a_thread(do_fork); }
static void loads(void) { in_a_thread(do_load); }
static void outlives(void) { spawn(call, (long)do_outlive), pthread_exit(NULL); }
static void abandons(void) { spawn(idle, 0); }

MAIN(CASE(exits), CASE(succeeds), CASE(aborts), CASE(forks), CASE(loads), CASE(outlives), CASE(abandons))
