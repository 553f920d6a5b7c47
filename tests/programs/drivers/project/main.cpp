#include <atomic>
#include <cstdio>
#include <thread>

extern "C" void scramble(unsigned thread);
extern "C" unsigned signature();

int main() {
    std::atomic<int> done{0};
    auto work = [&done](unsigned thread) {
        scramble(thread);
        done++;
    };
    std::thread first(work, 1), second(work, 2);
    first.join();
    second.join();
    std::printf("%d done: %08x\n", done.load(), signature());
}
