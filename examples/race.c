/* Two threads add to one counter without a lock, and lose updates. Build it with `irs-vmm cc`. */
#include <pthread.h>
#include <stdio.h>

enum { ADDITIONS = 100000 };

static volatile long counter;

static void *add(void *unused) {
    for (int done = 0; done < ADDITIONS; done++) counter++;
    return unused;
}

int main(void) {
    pthread_t other;
    pthread_create(&other, NULL, add, NULL);
    add(NULL);
    pthread_join(other, NULL);
    printf("%ld of %d\n", counter, 2 * ADDITIONS);
    return 0;
}
