/* Two threads deposit three times each, and then main follows a null pointer. */
#include <pthread.h>
#include <sched.h>

static volatile int deposits;
static int *volatile nowhere;

__attribute__((noinline)) static void deposit(void) { deposits++; }

static void *work(void *unused) {
    deposit();
    sched_yield();
    deposit();
    deposit();
    return unused;
}

int main(void) {
    pthread_t threads[2];
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], 0, work, 0);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], 0);
    return *nowhere; /* @crash */
}
