/* The runtime moves threads by narrowing their sets of CPUs. No narrow set may last, or be inherited. */
#include "check.h"

#include <irs.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum { ROUNDS = 20, EVENTS = 200 };

static unsigned long whole[16];
static pthread_barrier_t both;
static int ball;

/* libc's functions would be answered by the runtime. */
static void affinity(long call, unsigned long *set) {
    __asm__ volatile("syscall" : "+a"(call) : "D"(0L), "S"(sizeof whole), "d"(set) : "rcx", "r11", "memory");
    CHECK(call >= 0);
}

static void *check_set(void *unused) {
    unsigned long set[16] = {0};
    affinity(SYS_sched_getaffinity, set);
    CHECK(memcmp(set, whole, sizeof set) == 0);
    return unused;
}

static void go_to_first_cpu(void) {
    unsigned long first[16] = {0};
    int word = 0;
    while (!whole[word]) word++;
    first[word] = whole[word] & -whole[word];
    affinity(SYS_sched_setaffinity, first);
    affinity(SYS_sched_setaffinity, whole);
}

static void check_children(void) {
    join(spawn(check_set, 0));
    int status, child = fork();
    if (child == 0) join(spawn(check_set, 0)), _exit(0);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void *take_turns(void *index) {
    int id = (long)index + 1;
    check_set(NULL);
    go_to_first_cpu();
    pthread_barrier_wait(&both);
    thread_reg(id);
    for (int event = 0; event < EVENTS; event++) {
        BeforeMA(id);
        CHECK(ball++ == 2 * event + id - 1);
        AfterMA(id);
        if (event == 3 * id) check_children();
    }
    pthread_barrier_wait(&both);
    return check_set(NULL);
}

int main(void) {
    static char trace[32 * EVENTS];
    char *end = trace + sprintf(trace, "{(2,[1:0])");
    for (int n = 1; n < EVENTS; n++) end += sprintf(end, ",(1,[%d:%d]),(2,[%d:%d])", n, n, n + 1, n);
    strcpy(end, "}");
    affinity(SYS_sched_getaffinity, whole);
    pthread_barrier_init(&both, NULL, 2);
    for (int round = 0; round < ROUNDS; round++) {
        ball = 0;
        initialize_trace(trace);
        together(2, take_turns);
        check_set(NULL);
    }
    puts("whole");
}
