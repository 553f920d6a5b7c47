/* Threads that depend on what we do not schedule. Nothing here may hang. */
#include "check.h"

#include <linux/futex.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int counter, ends[2];

static void *count(void *unused) {
    for (int round = 0; round < 100; round++) pthread_mutex_lock(&mutex), counter++, pthread_mutex_unlock(&mutex);
    return unused;
}

/* stdio reads with a system call that we cannot see. */
static void *read_unseen(void *unused) { return (void)unused, (void *)(long)getc(fdopen(ends[0], "r")); }
static void blocked_read(void) {
    CHECK(!pipe(ends));
    pthread_t reader = spawn(read_unseen, 0);
    together(2, count), sleep(3600);
    CHECK(write(ends[1], "x", 1) == 1 && join(reader) == 'x');
}

static void *pause_for_ever(void *unused) { for (;;) pause(); return unused; }
static void cancel_blocked(void) {
    pthread_t thread = spawn(pause_for_ever, 0);
    together(2, count);
    CHECK(!pthread_cancel(thread) && (void *)join(thread) == PTHREAD_CANCELED);
}

static sem_t posted;
static void post(int signal) { (void)signal, sem_post(&posted); }
static void posting_handler(void) {
    together(1, count);
    sem_init(&posted, 0, 0), signal(SIGALRM, post);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 20000}, NULL);
    CHECK(!sem_wait(&posted));
}

static atomic_int word;
static void *await_word(void *unused) {
    while (!word) syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL);
    return unused;
}
static void futexes(void) {
    pthread_t waiter = spawn(await_word, 0);
    CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &(struct timespec){3600}) == -1 && errno == ETIMEDOUT);
    CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 1, NULL) == -1 && errno == EAGAIN);
    word = 1;
    CHECK(syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 9) == 1);
    join(waiter);
}

static void processes(void) {
    sem_t *shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    sem_init(shared, 1, 0);
    pthread_t bystander = spawn(pause_for_ever, 0);
    fflush(stdout);
    pid_t child = fork();
    if (!child) {
        counter = 0, together(3, count);
        if (counter == 300) sem_post(shared);
        execl("/proc/self/exe", "outside", "futexes", NULL);
        _exit(1);
    }
    int status;
    CHECK(!sem_wait(shared) && waitpid(child, &status, 0) == child && status == 0);
    pthread_detach(bystander);
}

MAIN(CASE(blocked_read), CASE(cancel_blocked), CASE(posting_handler), CASE(futexes), CASE(processes))
