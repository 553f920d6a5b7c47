// Does what a virtual machine monitor can get wrong, and prints the name of each part that went right.
// Usage: workout CPUS
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fenv.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/io.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : errx(1, "line %d: %s", __LINE__, #condition))

enum { PAGE = 4096, HALT_PORT = 0x522, WAKE_PORT = 0x524, SLEEPER = 0xfffe };

static int cpus;

static void pin(int cpu) {
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    CHECK(sched_setaffinity(0, sizeof set, &set) == 0);
}

static char *map(size_t size) {
    char *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static long long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

// Every CPU runs, has a timer, and agrees on the time.
static void clocks(void) {
    long long last = now();
    for (int cpu = cpus - 1; cpu >= 0; cpu--) {
        pin(cpu);
        long long start = now();
        CHECK(start >= last && usleep(2000) == 0);
        last = now();
        CHECK(last - start >= 2000000);
    }
}

static __thread long own_number;

static void spoil_registers(int signal) {
    (void)signal;
    CHECK(fegetround() == FE_TONEAREST);
    if (__builtin_cpu_supports("avx"))
        __asm__ volatile("vzeroall" ::: "xmm7");
    __asm__ volatile("pxor %%xmm7, %%xmm7" ::: "xmm7");
}

// Holds a pattern in the widest register across a system call.
static void call_holding_vector(long call, long first, long second) {
    long put[4] = {own_number, ~own_number, own_number << 20, now()}, got[4];
    memcpy(got, put, sizeof got);
    if (__builtin_cpu_supports("avx"))
        __asm__ volatile("vmovdqu %0, %%ymm7; syscall; vmovdqu %%ymm7, %0"
                         : "+m"(got), "+a"(call) : "D"(first), "S"(second) : "rcx", "r11", "xmm7", "memory");
    else
        __asm__ volatile("movdqu %0, %%xmm7; syscall; movdqu %%xmm7, %0"
                         : "+m"(got), "+a"(call) : "D"(first), "S"(second) : "rcx", "r11", "xmm7", "memory");
    CHECK(memcmp(put, got, sizeof put) == 0);
}

static void *keep_registers(void *number) {
    int rounding = number ? FE_UPWARD : FE_DOWNWARD;
    own_number = (long)number + 1;
    fesetround(rounding);
    for (int round = 0; round < 4; round++) {
        call_holding_vector(SYS_nanosleep, (long)&(struct timespec){.tv_nsec = 5000000}, 0);
        call_holding_vector(SYS_tkill, gettid(), SIGUSR1);
        volatile double one = 1, three = 3;
        CHECK(own_number == (long)number + 1 && fegetround() == rounding);
        CHECK((one / three * three > 1) == (rounding == FE_UPWARD));
    }
    return NULL;
}

// Two threads on one CPU keep their own vectors, rounding and thread-locals, also through signals.
static void registers(void) {
    // The frame of the first signal goes onto pages that are not there yet.
    CHECK(sigaltstack(&(stack_t){.ss_sp = map(16 * PAGE), .ss_size = 16 * PAGE}, NULL) == 0);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = spoil_registers, .sa_flags = SA_ONSTACK}, NULL);
    pthread_t other;
    CHECK(pthread_create(&other, NULL, keep_registers, (void *)1) == 0);
    keep_registers(NULL);
    pthread_join(other, NULL);
}

// The kernel's copies are exact, respect copy-on-write, and stop at a page that they may not write.
static void copies(void) {
    enum { SIZE = 70 * PAGE + 5 };
    char *written = map(SIZE + 3), *read_back = map(SIZE + PAGE);
    for (int index = 0; index < SIZE + 3; index++)
        written[index] = index % 251;
    int file = open("/tmp/copies", O_CREAT | O_EXCL | O_RDWR, 0600), status;
    CHECK(pwrite(file, written + 3, SIZE, 77) == SIZE);
    CHECK(pread(file, read_back + 1, SIZE + 9, 77) == SIZE && memcmp(read_back + 1, written + 3, SIZE) == 0);
    if (fork() == 0)
        _exit(pread(file, written, SIZE, 0) != SIZE || written[76] != 0 || written[77] != 3);
    CHECK(wait(&status) > 0 && status == 0 && memcmp(read_back + 1, written + 3, SIZE) == 0);
    CHECK(mprotect(read_back + PAGE, PAGE, PROT_READ) == 0);
    CHECK(pread(file, read_back, 2 * PAGE, 0) == PAGE);
    CHECK(pread(file, read_back + PAGE, PAGE, 0) == -1 && errno == EFAULT);
}

static struct user_regs_struct trapped(pid_t child) {
    struct user_regs_struct state;
    int status;
    CHECK(waitpid(child, &status, 0) == child && WIFSTOPPED(status) && WSTOPSIG(status) == SIGTRAP);
    CHECK(ptrace(PTRACE_GETREGS, child, 0, &state) == 0);
    return state;
}

// A breakpoint, a step, and a change of registers.
static void tracing(void) {
    pid_t child = fork();
    if (child == 0) {
        long value = 1;
        ptrace(PTRACE_TRACEME, 0, 0, 0);
        __asm__ volatile("int3; inc %0" : "+b"(value));
        _exit(value);
    }
    struct user_regs_struct before = trapped(child);
    CHECK(ptrace(PTRACE_SINGLESTEP, child, 0, 0) == 0);
    struct user_regs_struct after = trapped(child);
    CHECK(before.rbx == 1 && after.rbx == 2 && after.rip == before.rip + 3);
    after.rbx = 42;
    int status;
    CHECK(ptrace(PTRACE_SETREGS, child, 0, &after) == 0 && ptrace(PTRACE_CONT, child, 0, 0) == 0);
    CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == 42);
}

static atomic_int halts_asked, released;

static void *sleep_halted(void *unused) {
    pin(1);
    while (!released) {
        halts_asked++;
        outw(SLEEPER, HALT_PORT);
    }
    return unused;
}

// Each munmap needs the halted vCPU to answer a TLB shootdown.
static void halting(void) {
    pthread_t sleeper;
    CHECK(pthread_create(&sleeper, NULL, sleep_halted, NULL) == 0);
    while (halts_asked == 0)
        usleep(1000);
    for (int round = 0; round < 20; round++) {
        char *page = map(PAGE);
        page[0] = 1;
        CHECK(munmap(page, PAGE) == 0);
    }
    // A halted vCPU comes back for interrupts alone, which are far fewer than a running one's calls.
    long long start = now();
    int before = halts_asked;
    usleep(200000);
    CHECK(halts_asked - before < (now() - start) / 1000000);
    released = 1;
    outw(SLEEPER, WAKE_PORT);
    pthread_join(sleeper, NULL);
}

int main(int argc, char **argv) {
    CHECK(argc == 2 && (cpus = atoi(argv[1])) >= 2);
#define PART(name) name(), puts(#name)
    PART(clocks);
    PART(registers);
    PART(copies);
    PART(tracing);
    PART(halting);
    return 0;
}
