/* Three processes write to one pipe and yield. It has no C library, which would read cpuid and rdtsc as it starts. */
#include <sys/syscall.h>

static long call(long number, long first, long second, long third) {
    long result;
    __asm__ volatile("xor %%r10d, %%r10d; syscall"
                     : "=a"(result)
                     : "a"(number), "D"(first), "S"(second), "d"(third)
                     : "rcx", "r10", "r11", "memory");
    return result;
}

void _start(void) {
    for (char name = 'a'; name < 'd'; name++)
        if (call(SYS_fork, 0, 0, 0) == 0) {
            for (int round = 0; round < 4; round++) call(SYS_write, 1, (long)&name, 1), call(SYS_sched_yield, 0, 0, 0);
            call(SYS_exit, 0, 0, 0);
        }
    while (call(SYS_wait4, -1, 0, 0) > 0) {}
    call(SYS_exit, 0, 0, 0);
}
