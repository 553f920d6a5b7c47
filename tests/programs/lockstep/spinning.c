/* Threads pass a token round and wait for it in spins of several shapes, with no system call. The last spin waits for a
 * thread that sleeps. Prints the order in which they first ran. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

enum { THREADS = 3, ROUNDS = 2 };
static atomic_int token, arrived, is_over;
static char order[THREADS + 1];

__attribute__((noinline)) static int look(void) { return token % THREADS; }

static void *pass(void *argument) {
    int own = (int)(long)argument;
    order[arrived++] = 'a' + own;
    for (int round = 0; round < ROUNDS; round++) {
        if (own == 0)
            while (token % THREADS != own) __builtin_ia32_pause();
        else if (own == 1)
            while (look() != own) {} /* @spin */
        else
            /* Its memory comes round only every other time. */
            for (volatile int side = 0; token % THREADS != own; side ^= 1) {}
        token++;
    }
    while (!is_over) {}
    return 0;
}

int main(void) {
    pthread_t threads[THREADS];
    for (long own = 0; own < THREADS; own++) pthread_create(&threads[own], 0, pass, (void *)own);
    usleep(30000);
    is_over = 1;
    for (int own = 0; own < THREADS; own++) pthread_join(threads[own], 0);
    printf("%s %d\n", order, token);
}
