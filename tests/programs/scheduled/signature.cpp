// The C++ library's concurrency, used so that the result shows the order of everything.
#include <atomic>
#include <condition_variable>
#include <cstdio>
#include <deque>
#include <future>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <thread>
#include <vector>

namespace {

constexpr int THREADS = 4, ROUNDS = 300;

unsigned mix(unsigned a, unsigned b) { return (a ^ b >> 13) * 2654435761u + b; }

// Nodes are never freed, which rules out ABA.
class Stack {
    struct Node { unsigned value; Node *next; };
    std::atomic<Node *> top{nullptr};

public:
    void push(unsigned value) {
        auto *node = new Node{value, top.load()};
        while (!top.compare_exchange_weak(node->next, node)) {}
    }
    unsigned pop() {
        Node *node = top.load();
        while (node && !top.compare_exchange_weak(node, node->next)) {}
        return node ? node->value : 0;
    }
};

struct Pair { long first, second; };

Stack stack;
Pair pairs[2];
std::mutex lock;
std::condition_variable changed;
std::deque<std::shared_ptr<unsigned>> queue;
std::once_flag once;
unsigned first_to_succeed;

unsigned work(unsigned self) {
    static const unsigned first_to_arrive = self;
    try {
        std::call_once(once, [&] {
            if (self % 2) throw std::runtime_error("not me");
            first_to_succeed = self;
        });
    } catch (const std::runtime_error &) {
    }
    unsigned signature = mix(self, first_to_arrive);
    for (int round = 0; round < ROUNDS; round++) {
        stack.push(signature);
        stack.push(round);
        signature = mix(signature, stack.pop());
        pairs[signature & 1].first = signature;
        pairs[round & 1] = pairs[~round & 1];
        signature = mix(signature, pairs[0].first);
        std::lock_guard<std::mutex> guard(lock);
        queue.push_back(std::make_shared<unsigned>(signature));
        changed.notify_one();
    }
    return signature;
}

}  // namespace

int main() {
    unsigned consumed = 0;
    std::thread consumer([&] {
        for (int item = 0; item < THREADS * ROUNDS; item++) {
            std::unique_lock<std::mutex> guard(lock);
            changed.wait(guard, [] { return !queue.empty(); });
            consumed = mix(consumed, *queue.front());
            queue.pop_front();
        }
    });
    std::vector<std::future<unsigned>> results;
    for (unsigned self = 0; self < THREADS; self++) results.push_back(std::async(std::launch::async, work, self));
    unsigned signature = 0;
    for (auto &result : results) signature = mix(signature, result.get());
    consumer.join();
    std::printf("%08x\n", mix(mix(signature, consumed), first_to_succeed));
}
