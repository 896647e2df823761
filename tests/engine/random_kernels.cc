// Seeded random calls of every kernel, for the sanitisers to watch. `.ci/engine` builds and runs
// it.
//
// A sound call has to finish, with the same bits on one thread as on three. One with a spoilt size,
// index or number may also end in an error. `test_kernels.py` checks what the results are.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <sstream>
#include <thread>

#include "kernels/call.h"

namespace jaxprox::kernels {
namespace {

// A name, a variant or `-`, the inputs, `>` and the results. A word is a kind of array and then the
// letters of the sizes whose product is its length. Kinds are: r reals, w positive reals, b a mask,
// i indices below its last letter, n one size, h a size twice, u seeds, s the starts of equal runs,
// f a forest, a a positive definite triangle, c such a matrix, e an absent array, X sparse lines
// and D dense ones.
constexpr const char* kCalls[] = {
    "matvec - Xpn bp rpk > rnk",
    "matvec - Dnp bp rp > rn",
    "rmatvec - Xpn e rnk > rpk",
    "rmatvec - Dnp bp rn > rp",
    "square_sums - Dnp rn > rp",
    "row_products - Xnp Xpk ikn > rkk",
    "row_products - Xnp Dpk ikn > rkk",
    "gram - Xpn wn b > rpp",
    "gram - Dnp wn b > rpp",
    "minimize_model - Xpn wn b b wp wp rp wp e e bp rp rp w w w > rp rn",
    "minimize_model - Dnp wn b b wp wp rp wp ipp wp e rp rp w w w > rp rn",
    "newton_step - Xpn wn b b wp wp rp wp ipp wp bp rp rp w9 > rp",
    "newton_step exact Dnp wn b b wp wp rp wp e e bp rp rp w9 > rp",
    "low_rank_sweeps - rp rp w rk rkk rkp wp wp rp wp bp u w w w nk > rp r",
    "block_sweep logistic Xpn rn wn r w wp wp rp wp wp wp ipp sp np ipp rp rn rp rn w > rp rn rp "
    "rn r",
    "block_sweep multinomial Dpn rn wn r w wp wp rp wp e wp ipp sp np ipp rp rn e e e > rp rn",
    "sum_up - fp rpk rpk > rpk",
    "pass_down - fp rpk rpk > rpk",
    "subtree_norms - fp wpk wpk > rpk",
    "tree_prox - rpk fp wp > rpk",
    "segment_sums - rp ipp > rp",
    "piece_means - rn bn > rn",
    "pooled_starts - rn > bn",
    "fused_jumps - rn wn > rn",
    "log_determinant - a > r",
    "inverse - a > rt",
    "sandwich - a rt bt > rt",
    "kronecker_sweeps - rt rt wt a bt wt wt rt wt w w w nk > rt b",
    "graphical_lasso - np c w b wk e w nk w e > rkpp rk rk rk ikk bk ikk e e e",
    "graphical_lasso - np c wpp b w c w nk w e > rpp r r r ik b ik rk rk rk",
    "one_against_all hinge Xnp Xpn wn w w Xkn w nk nk u ikk e > rkp ikpk ikk rk rk rk ikk ikk",
    "one_against_all squared_hinge Xnp Xpn wn w w Xkn w n9 np u ipk e > rpp ippk ipk rp rp rp ipk "
    "ipk",
    "correct_pairs - Xnp wn sn ink bn rn nk w w w u nk > rn rn rpk ipkk sp",
    "best_labels - Xnp Xpn rn e e > rn ink",
    "best_labels - Dnp Xp9 r9 sn in9 > rnk inkk",
    "walk_down - Xnp Xpk rk ikk > inn",
    "top_k - rnk > ikk",
    "map_inference - rnk nn n ip2n r9kk ip9 hk w w n9 e > inn r r n b n",
    "fit_chain - Xpn nk w w n9 w e ink bn > rqk rkk r r n b n",
    "fit_chain - Dnp nk w w nk w e ink bn > rqk rkk r r n b n",
    "viterbi - rnk rkk bn > inn",
    "fit_pairwise - Xpn n9 w w n9 w e in92 ik29 > rq9 rk r r n b n",
};

class Case {
 public:
  Case(int seed, const char* words) : random_(seed), single_(below(3) == 0) {
    const Index most = below(20) == 0 ? 400 : 12;  // enough for threads
    sizes_ = {{'n', 1 + below(most)}, {'p', 1 + below(most / 2)}, {'k', 1 + below(4)}, {'9', 9}};
    sizes_['2'] = 2, sizes_['q'] = sizes_['p'] + 1;
    sizes_['t'] = sizes_['p'] * (sizes_['p'] + 1) / 2;
    std::istringstream stream(words);
    stream >> name_ >> variant_;
    for (std::string word; stream >> word;)
      word == ">" ? void(inputs_ = count(arrays_)) : draw(word);
    if ((spoilt = below(2))) spoil();
  }

  std::vector<std::vector<char>> results(Index threads) {
    std::vector<std::thread> helpers;
    std::vector<Buffer> in, out;
    for (Array& a : arrays_) {
      const Index length = count(a.bytes) / width(a.element);
      (count(in) < inputs_ ? in : out).push_back({a.bytes.data(), length, a.element});
    }
    std::exception_ptr failure;
    try {
      Team team(threads, [&](std::function<void()> help) { helpers.emplace_back(help); });
      Call call{Arrays(in), Arrays(out), variant_, team};
      find_kernel(name_)(call);
    } catch (...) {
      failure = std::current_exception();
    }
    for (std::thread& helper : helpers) helper.join();
    if (failure) std::rethrow_exception(failure);
    std::vector<std::vector<char>> found;
    for (Index k = inputs_; k < count(arrays_); ++k) found.push_back(arrays_[k].bytes);
    return found;
  }

  bool spoilt;

 private:
  struct Array {
    Element element;
    std::vector<char> bytes;
  };

  static Index width(Element e) { return e == Element::kBool ? 1 : e == Element::kDouble ? 8 : 4; }
  Index below(Index n) { return random_() % n; }
  double uniform() { return (below(1000) + 1) / 1000.0; }

  static void set(Array& a, Index k, double value) {
    auto store = [&](auto typed) { std::memcpy(&a.bytes[k * sizeof typed], &typed, sizeof typed); };
    if (a.element == Element::kDouble) return store(value);
    if (a.element == Element::kFloat) return store(static_cast<float>(value));
    a.element == Element::kBool ? store(value != 0) : store(static_cast<std::int32_t>(value));
  }

  template <class Value>
  void add(Element element, Index length, Value value) {
    Array a{element, std::vector<char>(length * width(element))};
    for (Index k = 0; k < length; ++k) set(a, k, value(k));
    arrays_.push_back(std::move(a));
  }

  void draw(const std::string& word) {
    const Element real = single_ ? Element::kFloat : Element::kDouble, whole = Element::kInt;
    Index size = 1;
    for (char letter : word.substr(1)) size *= sizes_[letter];
    const Index last = word.size() > 1 ? sizes_[word.back()] : 1;
    const char kind = word[0];
    if (kind == 'r') add(real, size, [&](Index) { return uniform() - 0.9; });
    if (kind == 'w') add(real, size, [&](Index) { return uniform(); });
    if (kind == 'b') add(Element::kBool, size, [&](Index) { return below(2); });
    if (kind == 'i') add(whole, size / last, [&](Index) { return below(last); });
    if (kind == 'n') add(whole, 1, [&](Index) { return size; });
    if (kind == 'h') add(whole, 2, [&](Index) { return size; });
    if (kind == 'u') add(Element::kUnsigned, size, [&](Index) { return below(99); });
    if (kind == 's') add(whole, size + 1, [&](Index k) { return k; });
    if (kind == 'f') add(whole, size, [&](Index k) { return k + 1 + below(size - k); });
    if (kind == 'e') add(real, 0, [](Index) { return 0; });
    if (kind == 'a') {
      add(real, sizes_['t'], [&, row = Index{0}](Index k) mutable {
        return k == row * (row + 3) / 2 ? (++row, sizes_['p']) : below(4) ? 0 : uniform();
      });
    }
    if (kind == 'c') {
      const Index p = sizes_['p'];
      add(real, p * p, [&](Index k) { return std::pow(0.9, std::abs(k / p - k % p)); });
    }
    if (kind != 'X' && kind != 'D') return;
    const Index lines = size / last, each = kind == 'D' ? last : 1 + below(last);
    add(real, size, [&](Index) { return uniform(); });
    add(Element::kUnsigned, kind == 'X' ? size : 0, [&](Index k) { return k % each; });
    add(Element::kUnsigned, kind == 'X' ? lines + 1 : 0, [&](Index k) { return k * each; });
    for (Index number : {lines, last}) add(whole, 1, [&](Index) { return number; });
  }

  void spoil() {
    Array& a = arrays_[below(count(arrays_))];
    const Index length = count(a.bytes) / width(a.element);
    if (length == 0 || below(3) == 0) return a.bytes.resize(below(length + 3) * width(a.element));
    const bool real = a.element == Element::kFloat || a.element == Element::kDouble;
    const double numbers[] = {kNaN, kInfinity, -kInfinity, 0, -1, 1e30};
    const double indices[] = {-1, 0, 1, 7, 100, 1000};
    set(a, below(length), (real ? numbers : indices)[below(6)]);
  }

  std::mt19937 random_;
  bool single_;
  std::string name_, variant_;
  std::map<char, Index> sizes_;
  std::vector<Array> arrays_;
  Index inputs_ = 0;
};

const char* complaint(int seed, const char* words) {
  Case call(seed, words);
  try {
    const auto shared = call.results(3);
    return call.spoilt || shared == call.results(1) ? nullptr : "the threads changed a result";
  } catch (const std::invalid_argument&) {
    return call.spoilt ? nullptr : "a sound call was refused";
  }
}

}  // namespace
}  // namespace jaxprox::kernels

int main(int count, char** arguments) {
  const int seeds = count > 1 ? std::atoi(arguments[1]) : 100;
  int passed = 0, failed = 0;
  for (const char* words : jaxprox::kernels::kCalls) {
    for (int seed = 0; seed < seeds; ++seed) {
      const char* text = jaxprox::kernels::complaint(seed, words);
      if (text) std::printf("seed %d of %s: %s\n", seed, words, text);
      ++(text ? failed : passed);
    }
  }
  std::printf("kernels: %d passed, %d failed\n", passed, failed);
  return failed > 0;
}
