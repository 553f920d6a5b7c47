/* Ways for a run to go wrong. Tests look for the lines that are marked with @. */
#include "check.h"

static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t both;

static void *left_then_right(void *unused) {
    pthread_mutex_lock(&left); /* @takes-left */
    pthread_barrier_wait(&both);
    pthread_mutex_lock(&right); /* @wants-right */
    return unused;
}
static void *right_then_left(void *unused) {
    pthread_mutex_lock(&right); /* @takes-right */
    pthread_barrier_wait(&both);
    pthread_mutex_lock(&left); /* @wants-left */
    return unused;
}
static void inversion(void) {
    pthread_barrier_init(&both, NULL, 2);
    pthread_t first = spawn(left_then_right, 0), second = spawn(right_then_left, 0);
    join(first), join(second);
}

static void *await_never(void *unused) {
    pthread_mutex_lock(&left);
    pthread_cond_wait(&never, &left); /* @awaits-never */
    return unused;
}
static void lost_wake_up(void) { together(1, await_never); }

static volatile long shared;
static void *print_for_ever(void *self) {
    for (;;) printf("%ld %ld\n", (long)self, shared++), fflush(stdout);
    return NULL;
}
static void crash(void) {
    spawn(print_for_ever, 1), spawn(print_for_ever, 2);
    while (shared < 40) sched_yield();
    *(volatile int *)NULL = 0;
}
static void endless(void) { together(2, print_for_ever); }

/* Its input says in which round the thread does something else. */
static void *follow_input(void *odd_round) {
    for (long round = 0; round < 20; round++) {
        pthread_mutex_lock(&left);
        if (round == (long)odd_round) pthread_cond_signal(&never); /* @departs */
        pthread_mutex_unlock(&left);
    }
    return NULL;
}
static void input(void) { join(spawn(follow_input, getchar() - '0')); }

static volatile int flag;
__attribute__((no_sanitize("thread"))) static void *spin_unseen(void *unused) {
    while (!flag) {}
    return unused;
}
static void unseen_spin(void) {
    pthread_t spinner = spawn(spin_unseen, 0);
    sleep(1), flag = 1, join(spinner);
}

MAIN(CASE(inversion), CASE(lost_wake_up), CASE(crash), CASE(endless), CASE(input), CASE(unseen_spin))
