/* Two assertions, each of which fails if its thread looks between two stores. */
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>

static atomic_int stage;

static void *first_bug(void *unused) {
    assert(stage != 1);
    return unused;
}

static void *second_bug(void *unused) {
    assert(stage != 2);
    return unused;
}

int main(void) {
    pthread_t first, second;
    pthread_create(&first, NULL, first_bug, NULL);
    pthread_create(&second, NULL, second_bug, NULL);
    for (int next = 1; next <= 3; next++) stage = next;
    pthread_join(first, NULL);
    pthread_join(second, NULL);
}
