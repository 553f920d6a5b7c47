/* A stolen wake-up: a consumer does not test again after it has waited. */
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static int items;

static void *consume(void *unused) {
    pthread_mutex_lock(&mutex);
    while (items == 0) {
        pthread_cond_wait(&filled, &mutex);
        if (!fixed) break;
    }
    assert(items-- > 0);
    pthread_mutex_unlock(&mutex);
    return unused;
}

static void *produce(void *unused) {
    for (int count = 0; count < 2; count++) {
        pthread_mutex_lock(&mutex);
        items++;
        pthread_cond_signal(&filled);
        pthread_mutex_unlock(&mutex);
    }
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    run(2, consume, produce, NULL);
}
