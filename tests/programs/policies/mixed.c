/* Has no data race, but prints the order in which its threads got through nested locks, a wait inside
 * them, a soft barrier and a deterministic section. */
#include <irs.h>
#include <pthread.h>
#include <stdio.h>

enum { THREADS = 4, ROUNDS = 60 };

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t ticked = PTHREAD_COND_INITIALIZER;
static unsigned long signature, ticks, done;

static void *work(void *me)
{
    for (int round = 0; round < ROUNDS; round++) {
        det_tick(100 * (long)me);
        for (volatile int i = 0; i < 2000; i++) {}
        pthread_mutex_lock(&outer);
        pthread_mutex_lock(&inner);
        for (unsigned long seen = ticks; round % 50 == 0 && ticks == seen;) pthread_cond_wait(&ticked, &inner);
        signature = signature * 31 + (long)me;
        pthread_mutex_unlock(&inner);
        pthread_mutex_unlock(&outer);
        if (round % 20 == 0) irs_soft_barrier(&outer, THREADS, 30);
    }
    det_start();
    pthread_mutex_lock(&inner);
    det_end();
    done++;
    pthread_mutex_unlock(&inner);
    return NULL;
}

int main(void)
{
    pthread_t threads[THREADS];
    for (long i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, work, (void *)i);
    for (int goes_on = 1; goes_on; det_tick(500)) {
        pthread_mutex_lock(&inner);
        ticks++, goes_on = done < THREADS;
        pthread_cond_broadcast(&ticked);
        pthread_mutex_unlock(&inner);
    }
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    printf("%lx\n", signature);
}
