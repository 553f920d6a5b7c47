// fibers MODE: what a thread has of its own, and what cannot be put back. All that it prints depends on the schedule.
#include <atomic>
#include <cassert>
#include <cerrno>
#include <cfenv>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <fcntl.h>
#include <functional>
#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <sys/mman.h>
#include <thread>
#include <unistd.h>

enum { PAGE = 4096 };

static std::atomic<int> tickets;
static char *page;

// Lets the other threads go, and says in which order they came.
static void meet(const char *where, int id) { printf("%d: %d at %s\n", tickets++, id, where); }

static char *map_page(int flags = MAP_PRIVATE)
{
    return static_cast<char *>(mmap(nullptr, PAGE, PROT_READ | PROT_WRITE, flags | MAP_ANONYMOUS, -1, 0));
}

struct Farewell {
    int id = 0;
    ~Farewell() { meet("a destructor", id); }
};

static void locals(int id)
{
    static thread_local Farewell farewell;
    static pthread_key_t key = [] {
        pthread_key_create(&key, [](void *value) { meet("a key's destructor", (intptr_t)value); });
        return key;
    }();
    assert(farewell.id == 0 && !pthread_getspecific(key));
    farewell.id = errno = id;
    pthread_setspecific(key, (void *)(intptr_t)id);
    fesetround(id == 1 ? FE_UPWARD : FE_DOWNWARD);
    tickets++;
    assert(farewell.id == id && errno == id && fegetround() == (id == 1 ? FE_UPWARD : FE_DOWNWARD));
    printf("%p %p\n", (void *)&farewell, (void *)new int);
}

static void exceptions(int id)
{
    try {
        try {
            Farewell unwinding{id};
            throw std::runtime_error(std::to_string(id));
        } catch (...) {
            meet("a handler", id);
            throw;
        }
    } catch (const std::runtime_error &error) {
        assert(error.what() == std::to_string(id) && std::uncaught_exceptions() == 0);
    }
}

static void mutexes(int id)
{
    static std::recursive_mutex recursive;
    static pthread_mutex_t checked = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    if (recursive.try_lock()) {
        std::lock_guard<std::recursive_mutex> again(recursive);
        meet("a recursive mutex", id);
        recursive.unlock();
    }
    assert(pthread_mutex_unlock(&checked) == EPERM && pthread_mutex_lock(&checked) == 0);
    assert(pthread_mutex_lock(&checked) == EDEADLK && pthread_mutex_unlock(&checked) == 0);
}

static void masks(int id)
{
    sigset_t own, found;
    sigemptyset(&own), sigaddset(&own, SIGRTMIN + id);
    pthread_sigmask(SIG_BLOCK, &own, nullptr);
    meet("a mask", id);
    pthread_sigmask(SIG_BLOCK, nullptr, &found);
    assert(sigismember(&found, SIGRTMIN + id) && !sigismember(&found, SIGRTMIN + 3 - id));
}

static void mappings(int id)
{
    char *own = map_page();
    assert(own[id] == 0 && page[id] == 0);
    own[id] = page[id] = 1;
    mprotect(own, PAGE, PROT_READ);
    meet("a mapping", id * own[id]);
    munmap(own, PAGE);
}

// Far below where the first thread's stack had reached. No event clears or shows it.
__attribute__((noinline, no_sanitize("thread"))) static void go_deep()
{
    volatile char room[1 << 20];
    assert(room[PAGE] == 0);
    room[PAGE] = 1;
}

static void hold_robust_mutex(int)
{
    static pthread_mutex_t mutex = [] {
        pthread_mutexattr_t robust;
        pthread_mutexattr_init(&robust), pthread_mutexattr_setrobust(&robust, PTHREAD_MUTEX_ROBUST);
        pthread_mutex_init(&mutex, &robust);
        return mutex;
    }();
    assert(pthread_mutex_lock(&mutex) == 0);
}

// Thread 2 does one of these if it has overtaken thread 1.
static const std::map<std::string, std::function<void(int)>> SELDOM = {
    {"file", [](int) { assert(open("made", O_CREAT | O_EXCL, 0600) >= 0); }},
    {"input", [](int) { assert(getchar() == 'i'); }},
    {"signal", [](int) { signal(SIGUSR1, [](int) { tickets += 10; }), raise(SIGUSR1); }},
    {"robust", hold_robust_mutex},
    {"exit", [](int) { pthread_exit(nullptr); }},
    {"status", [](int) { exit(3); }},
    {"unmapped", [](int) { page[0] = 1, munmap(page, PAGE), printf("%d\n", *(volatile char *)page); }},
    {"read-only", [](int) { page[0] = 1, mprotect(page, PAGE, PROT_READ), page[0] = 2; }},
};

int main(int argc, char **argv)
{
    assert(argc == 2);
    std::string mode = argv[1];
    page = map_page(mode == "shared" ? MAP_SHARED : MAP_PRIVATE);
    timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    fprintf(stderr, "it is %ld\n", now.tv_nsec);

    auto seldom = SELDOM.find(mode);
    auto work = [&](int id) {
        if (seldom == SELDOM.end()) {
            for (auto part : {locals, exceptions, mutexes, masks, mappings}) part(id);
        } else if (tickets++ == 0 && id == 2) {
            seldom->second(id);
        }
        meet("its end", id);
    };
    std::thread first(work, 1), second(work, 2);
    first.join(), second.join();
    go_deep();
}
