/* rules SCENE: a program for each of QiThread's rules and each hint. Printing a letter takes a turn, so
 * the output shows the schedule. */
#include <irs.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static pthread_mutex_t locks[3] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
static sem_t semaphore;
static int left = 3;

static void say(long who, int times)
{
    while (times--) putchar('a' + who);
}

static void talk(long me) { say(me, 2); }

static void talk_in_own_lock(long me)
{
    pthread_mutex_lock(&locks[me]);
    talk(me);
    pthread_mutex_unlock(&locks[me]);
}

static void talk_when_woken(long me)
{
    sem_wait(&semaphore);
    talk(me);
}

static void one_wakes_another(long me)
{
    if (me == 0) return talk_when_woken(me);
    if (me == 1) sem_post(&semaphore);
    say(me, 3);
}

/* QiThread's Figure 3. */
static void last_one_posts(long me)
{
    pthread_mutex_lock(locks);
    int is_last = --left == 0;
    pthread_mutex_unlock(locks);
    if (is_last) sem_post(&semaphore);
    else irs_dummy_sync();
    talk(me);
}

static void talk_in_section(long me)
{
    det_start();
    talk(me);
    det_end();
}

static void talk_after_ticks(long me)
{
    det_tick(1000 * (3 - me));
    talk(me);
}

/* Popcorn's section 3.3: b has the least time when it finds the lock taken, and a needs a turn to free it. */
static void block_in_section(long me)
{
    det_tick(me * 100);
    det_start();
    pthread_mutex_lock(locks);
    det_end();
    det_tick(1000);
    talk_in_section(me);
    pthread_mutex_unlock(locks);
}

/* In the order, c would wait for a and b, which give no event until it is done. */
static void talk_unordered(long me)
{
    irs_pcs_enter();
    if (me == 2) {
        for (int i = 0; i < 3; i++) talk_in_own_lock(me);
        __atomic_store_n(&left, 0, __ATOMIC_RELEASE);
    }
    irs_pcs_exit();
}

static void beside_unordered(long me)
{
    if (me == 2) return talk_unordered(me);
    talk(me);
    while (__atomic_load_n(&left, __ATOMIC_ACQUIRE)) {}
}

static const struct scene {
    const char *name;
    void (*act)(long);
    int posts, keeps_turn;
} scenes[] = {
    {"create", talk},           {"keep-turn", talk, 0, 1},    {"sections", talk_in_own_lock},
    {"wake-all", talk_when_woken, 3}, {"boost", one_wakes_another}, {"branch", last_one_posts},
    {"det", talk_in_section},   {"ticks", talk_after_ticks},  {"det-block", block_in_section},
    {"pcs", beside_unordered},
}, *scene = scenes;

static void *play(void *me) { return scene->act((long)me), NULL; }

int main(int argc, char **argv)
{
    while (strcmp(scene->name, argv[1])) scene++;
    sem_init(&semaphore, 0, 0);
    pthread_t threads[3];
    for (long i = 0; i < 3; i++) {
        if (scene->keeps_turn && i < 2) irs_keep_turn();
        pthread_create(&threads[i], NULL, play, (void *)i);
    }
    if (scene->posts) usleep(10000);
    for (int i = 0; i < scene->posts; i++) sem_post(&semaphore);
    for (int i = 0; i < 3; i++) pthread_join(threads[i], NULL);
}
