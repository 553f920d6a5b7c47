/* The wrong lock: a count is written under the reading half of a read-write lock. */
#include "bug.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static int hits;

static void *look_up(void *unused) {
    fixed ? pthread_rwlock_wrlock(&lock) : pthread_rwlock_rdlock(&lock);
    hits++;
    pthread_rwlock_unlock(&lock);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(3, look_up, NULL, NULL);
    assert(hits == 3);
}
