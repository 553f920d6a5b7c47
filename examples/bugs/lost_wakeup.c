/* A lost wake-up: the signal can come between the test and the wait. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t finished = PTHREAD_COND_INITIALIZER;
static atomic_bool done;

static void *await(void *unused) {
    pthread_mutex_lock(&mutex);
    while (!done) pthread_cond_wait(&finished, &mutex);
    pthread_mutex_unlock(&mutex);
    return unused;
}

static void *finish(void *unused) {
    lock_if(fixed, &mutex);
    done = true;
    pthread_cond_signal(&finished);
    unlock_if(fixed, &mutex);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(1, await, finish, NULL);
}
