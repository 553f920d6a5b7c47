/* Lock inversion round a ring: each of four philosophers picks up the left fork first. */
#include "bug.h"

enum { SEATS = 4 };

static pthread_mutex_t forks[SEATS];
static atomic_int seated;

static void *dine(void *unused) {
    int left = seated++, right = (left + 1) % SEATS;
    bool swaps = fixed && right < left;
    pthread_mutex_lock(&forks[swaps ? right : left]);
    pthread_mutex_lock(&forks[swaps ? left : right]);
    pthread_mutex_unlock(&forks[left]);
    pthread_mutex_unlock(&forks[right]);
    return unused;
}

int main(int argc, char **argv) {
    choose_version(argc, argv);
    for (int seat = 0; seat < SEATS; seat++) pthread_mutex_init(&forks[seat], NULL);
    run(SEATS, dine, NULL, NULL);
}
