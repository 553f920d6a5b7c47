/* queue CONSUMERS [soft]: QiThread's Figure 1a, with no data race. It prints `+` as a block joins the queue
 * and a consumer's letter as it takes one. Each byte of input is a block, and says how hard that is. */
#include <irs.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static char blocks[64], history[2 * sizeof blocks + 1];
static int consumers, soft, put, taken, finished;

/* The work is all in libc, where no basic block is counted. */
static void compress(unsigned char block)
{
    char digits[512];
    for (int i = 0; i < 4; i++) snprintf(digits, sizeof digits, "%.*Lf", 400 * block, 1e4000L);
}

static void *consume(void *me)
{
    for (;;) {
        pthread_mutex_lock(&lock);
        while (taken == put && !finished) pthread_cond_wait(&filled, &lock);
        if (taken == put) return pthread_mutex_unlock(&lock), NULL;
        history[put + taken] = 'a' + (long)me;
        char block = blocks[taken++];
        pthread_mutex_unlock(&lock);
        if (soft) irs_soft_barrier(&soft, consumers, 50);
        compress(block);
    }
}

int main(int argc, char **argv)
{
    consumers = atoi(argv[1]), soft = argc > 2;
    int count = fread(blocks, 1, sizeof blocks, stdin);
    pthread_t threads[8];
    for (long i = 0; i < consumers; i++) pthread_create(&threads[i], NULL, consume, (void *)i);
    for (int i = 0; i < count; i++) {
        pthread_mutex_lock(&lock);
        history[put++ + taken] = '+';
        pthread_mutex_unlock(&lock);
        pthread_cond_signal(&filled);
    }
    pthread_mutex_lock(&lock);
    finished = 1;
    pthread_cond_broadcast(&filled);
    pthread_mutex_unlock(&lock);
    for (int i = 0; i < consumers; i++) pthread_join(threads[i], NULL);
    puts(history);
}
