/* Atomicity: the lock is let go between the check and the withdrawal. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int balance = 100;

static void *withdraw(void *unused) {
    pthread_mutex_lock(&mutex);
    bool is_covered = balance >= 80;
    unlock_if(!fixed, &mutex);
    lock_if(!fixed, &mutex);
    if (is_covered) balance -= 80;
    pthread_mutex_unlock(&mutex);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(2, withdraw, NULL, NULL);
    assert(balance >= 0);
}
