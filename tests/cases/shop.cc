// shop mutex|shared|future
#include <chrono>
#include <future>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <thread>
#include <vector>

using namespace std::chrono_literals;

struct Stock {
    std::mutex guard;
    std::shared_mutex prices;
    long items = 0;
};

[[gnu::noinline]] void count_stock(Stock &stock) {
    std::lock_guard held(stock.guard);
    std::this_thread::sleep_for(20ms);
}

[[gnu::noinline]] void sell(Stock &stock) {
    std::lock_guard held(stock.guard);
    stock.items--;
}

[[gnu::noinline]] void reprice(Stock &stock) {
    std::unique_lock held(stock.prices);
    std::this_thread::sleep_for(20ms);
}

[[gnu::noinline]] void show_price(Stock &stock) { std::shared_lock held(stock.prices); }

[[gnu::noinline]] int ask_supplier() {
    std::this_thread::sleep_for(80ms);
    return 1;
}

[[gnu::noinline]] int by_async() { return std::async(std::launch::async, ask_supplier).get(); }

[[gnu::noinline]] int by_promise() {
    std::promise<int> answer;
    std::thread helper([&] { answer.set_value(ask_supplier()); });
    int price = answer.get_future().get();
    helper.join();
    return price;
}

int main(int, char **argv) {
    const std::string mode = argv[1];
    const auto deadline = std::chrono::steady_clock::now() + 2s;
    const auto running = [&] { return std::chrono::steady_clock::now() < deadline; };
    const auto stock = std::make_unique<Stock>();
    const auto slow = mode == "mutex" ? count_stock : reprice, quick = mode == "mutex" ? sell : show_price;
    std::vector<std::thread> clerks;
    for (int i = 0; i < 4 && mode != "future"; i++)
        clerks.emplace_back([&, i] {
            for (; running(); std::this_thread::sleep_for(1ms))
                i ? quick(*stock) : slow(*stock);
        });
    while (mode == "future" && running())
        stock->items += by_async() + by_promise();
    for (auto &clerk : clerks)
        clerk.join();
}
