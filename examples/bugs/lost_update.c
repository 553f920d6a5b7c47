/* Atomicity: two threads add to a balance with no lock. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int balance;

static void *pay_in(void *unused) {
    lock_if(fixed, &mutex);
    int seen = balance;
    balance = seen + 100;
    unlock_if(fixed, &mutex);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(2, pay_in, NULL, NULL);
    assert(balance == 200);
}
