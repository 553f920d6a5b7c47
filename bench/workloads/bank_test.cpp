// A GoogleTest test with a few threads, which is sound and has many classes of schedule.
#include <gtest/gtest.h>
#include <mutex>
#include <thread>
#include <vector>

TEST(Bank, keeps_every_payment)
{
    int balance = 0;
    std::mutex mutex;
    std::vector<std::thread> payers;
    for (int payer = 0; payer < 3; payer++) {
        payers.emplace_back([&] {
            for (int payment = 0; payment < 3; payment++) {
                std::lock_guard<std::mutex> held(mutex);
                balance += 100;
            }
        });
    }
    for (auto &payer : payers) payer.join();
    EXPECT_EQ(balance, 900);
}
