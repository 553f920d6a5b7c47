/* SETTERS threads all set the same two fields, and one checker must not find only the first set. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_int width, height;

static void *set(void *unused) {
    lock_if(fixed, &mutex);
    width = 640;
    height = 480;
    unlock_if(fixed, &mutex);
    return unused;
}

static void *check(void *unused) {
    lock_if(fixed, &mutex);
    assert(width == 0 || height == 480);
    unlock_if(fixed, &mutex);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(SETTERS, set, check, NULL);
}
