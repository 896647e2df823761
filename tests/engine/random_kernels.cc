// Seeded random calls of every operation but the whole solve, for the sanitisers to watch.
// `.ci/engine` builds and runs it.
//
// A sound call has to finish, with the same bits on one thread as on three. One with a spoilt size,
// index or number may also end in an error. `test_kernels.py` checks what the results are.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <sstream>
#include <thread>

#include "ffi/operations.h"

namespace jaxprox {
namespace {

// An operation, its inputs, `>` and its outputs. `name:text` is a switch or a text, and `name#pk` a
// size, the product of those of its letters. In `name=rpk` the first letter is a kind of array, and
// the others give its length. Kinds are: r reals, w positive reals, b a mask, i indices below its
// last letter, n one size, h a size twice, u seeds, s the starts of equal runs, f a forest, a a
// positive definite triangle, c such a matrix, e an absent array, X compressed rows and D dense
// ones.
#define SPARSE " X=Xpn n#n p#p "
#define DENSE " X=Dnp n#n p#p "
#define TERMS " l1=wp l2=wp lower=rp upper=wp "
#define MODEL " weights=wn may_store:1 x=rp" TERMS
#define GOAL " accuracy=w achieved=w at_most=w "
#define TRUNCATION                                                                            \
  " rhs=rp ridge=w steps=n9 size=w gain_fraction=w gain=w residual=w residual_if_crossing=w " \
  "crossings=w radius=e > direction=rp"
#define LOSS " n#n sample_weight=wn parameters=w risk_sets=e "
#define SWEEP                                                                         \
  LOSS TERMS                                                                          \
      "fit_intercept:0 outputs#1 y=rn offset=e intercept=r lipschitz=wp members=ipp " \
      "starts=sp num_blocks=np visits=ipp lead=rp lead_products=rn "
#define FACE                                                                                \
  LOSS "fit_intercept:1 outputs#1 y=wn offset=e first_term:l1 profile: l1_ratio=w gamma=e " \
       "weights=wp lower=e upper=e group_weights=e num_groups#p strength=w x0=rp rhs=rp "
#define LIMITS " tol=w valid=w mailbox=e "
#define LABELS " rows=Xnp columns=Xpn squares=wn C=w l1=w tol=w seed=u mailbox=e positives=Xkn "
#define FIT " value=r gap=r status=n converged=b num_steps=n"
constexpr const char* kCalls[] = {
    "matvec" SPARSE "outputs#k chosen=bp x=rpk > product=rnk",
    "matvec" DENSE "chosen=bp x=rp > product=rn",
    "rmatvec" SPARSE "outputs#k chosen=e r=rnk > product=rpk",
    "rmatvec" DENSE "chosen=bp r=rn > product=rp",
    "square_sums" DENSE "weights=rn > sums=rp",
    "row_products X=Xnp W=Xpk chosen=ikn > products=rkk",
    "row_products X=Xnp W=Dpk chosen=ikn > products=rkk",
    "gram" SPARSE "weights=wn centred:1 > gram=rpp",
    "gram" DENSE "weights=wn centred:0 > gram=rpp",
    "gram" DENSE "weights=wn centred:1 > gram=rpp",
    "loss_value loss:poisson fit_intercept:1 outputs#k y=wnk offset=rnk" LOSS
    "> value=r intercept=rk",
    "solve_on_face loss:squared second_term:l2 labels=e" SPARSE FACE "> solution=rp",
    "solve_on_face loss:poisson second_term:group labels=ipp" DENSE FACE "> solution=rp",
    "minimize_model" SPARSE MODEL GOAL
    "centred:0 groups=e group_weight=e chosen=bp gradient=rp > x=rp products=rn",
    "minimize_model" DENSE MODEL GOAL
    "centred:1 groups=ipp group_weight=wp chosen=e gradient=rp > x=rp products=rn",
    "newton_step" SPARSE MODEL "centred:1 exact:0 groups=ipp group_weight=wp chosen=bp" TRUNCATION,
    "newton_step" DENSE MODEL "centred:0 exact:1 groups=e group_weight=e chosen=bp" TRUNCATION,
    "low_rank_sweeps x=rp gradient=rp scale=w signs=rk mixing=rkk pairs=rkp chosen=bp seed=u "
    "max_sweeps=nk" TERMS GOAL "> x=rp change=r",
    "block_sweep loss:logistic columns=Xpn group_weight=wp lag=rp lag_products=rn weight=w" SWEEP
    "> lead=rp lead_products=rn lag=rp lag_products=rn weight=r",
    "block_sweep loss:multinomial columns=Dpn group_weight=e lag=e lag_products=e weight=e" SWEEP
    "> lead=rp lead_products=rn lag=e lag_products=e weight=e",
    "sum_up width#k parents=fp gains=rpk sources=rpk > sums=rpk",
    "pass_down width#k parents=fp gains=rpk sources=rpk > sums=rpk",
    "subtree_norms width#k parents=fp t=wpk entries=wpk > norms=rpk",
    "tree_prox width#k x=rpk parents=fp t=wp > x=rpk",
    "segment_sums values=rp labels=ipp > sums=rp",
    "largest scores=rn number=nn > chosen=bn",
    "piece_means values=rn starts=bn > means=rn",
    "pooled_starts values=rn > starts=bn",
    "fused_jumps values=rn t=wn > jumps=rn",
    "log_determinant triangle=a > value=r",
    "inverse triangle=a > inverse=rt",
    "sandwich outer=a triangle=rt chosen=bt > product=rt",
    "kronecker_sweeps x=rt gradient=rt hessian_diagonal=wt inverse=a chosen=bt l1=wt l2=wt "
    "lower=rt upper=wt max_sweeps=nk" GOAL "> x=rt done=b",
    "graphical_lasso max_steps=nk p#p S=c weights=w penalize_diagonal:0 strengths=wk x0=e" LIMITS
    "> x=rkpp value=rk optimality=rk gap=rk status=ikk converged=bk num_steps=ikk history_value=e "
    "history_optimality=e history_gap=e",
    "graphical_lasso max_steps=nk p#p S=c weights=wpp penalize_diagonal:1 strengths=w x0=c" LIMITS
    "> x=rpp optimality=r history_value=rk history_optimality=rk history_gap=rk" FIT,
    "one_against_all loss:hinge max_steps=nk search_size=nk labels=ikk" LABELS
    "> weights=rkp features=ikpk sizes=ikk intercept=rk value=rk gap=rk status=ikk num_steps=ikk",
    "one_against_all loss:squared_hinge max_steps=n9 search_size=np labels=ipk" LABELS
    "> weights=rpp features=ippk sizes=ipk intercept=rp value=rp gap=rp status=ipk num_steps=ipk",
    "correct_pairs X=Xnp squares=wn starts=sn labels=ink positive=bn alpha=rn num_labels#k l1=w "
    "C=w ridge=w goal=w seed=u max_sweeps#k > alpha=rn scores=rn weights=rpk labels=ipkk starts=sp",
    "best_labels X=Xnp W=Xpn intercept=rn k#1 taken_starts=e taken=e > scores=rn labels=ink",
    "best_labels X=Dnp W=Xp9 intercept=r9 k#k taken_starts=sn taken=in9 > scores=rnk labels=inkk",
    "walk_down X=Xnp W=Xpk intercept=rk leaves=Xpk leaf_intercept=rk parents=ikk width#2 "
    "> nodes=in2n",
    "top_k scores=rnk > places=ikk",
    "map_inference max_steps=n9 n#n states#k unary=rnk tables#1 scopes.0=ip2n tables.0=r9kk "
    "table_of.0=ip9 "
    "shapes.0=hk" LIMITS "> assignment=inn energy=r bound=r status=n converged=b num_steps=n",
    "fit_chain max_steps=n9" SPARSE LIMITS
    "outputs#k C=w truth=ink starts=bn > linear=rqk pairwise=rkk" FIT,
    "fit_chain max_steps=n9" DENSE LIMITS
    "outputs#k C=w truth=ink starts=bn > linear=rqk pairwise=rkk" FIT,
    "viterbi classes#k scores=rnk transitions=rkk starts=bn > labels=inn",
    "fit_pairwise max_steps=n9" SPARSE LIMITS
    "outputs#9 num_pairs#k C=w truth=in92 pairs=ik29 > linear=rq9 pairwise=rk" FIT,
};

class Case {
 public:
  Case(int seed, const char* words) : random_(seed), single_(below(3) == 0) {
    const Index most = below(20) == 0 ? 400 : 12;  // enough for threads
    sizes_ = {{'n', 1 + below(most)}, {'p', 1 + below(most / 2)}, {'k', 1 + below(4)}, {'9', 9}};
    sizes_['1'] = 1, sizes_['2'] = 2, sizes_['q'] = sizes_['p'] + 1;
    sizes_['t'] = sizes_['p'] * (sizes_['p'] + 1) / 2;
    std::istringstream stream(words);
    stream >> name_;
    for (std::string word; stream >> word;) {
      const std::size_t mark = word.find_first_of("=:#>");
      const std::string name = word.substr(0, mark), rest = word.substr(mark + 1);
      if (word[mark] == '>') inputs_ = count(arrays_);
      if (word[mark] == ':') texts_ += name + "=" + rest + " ";
      if (word[mark] == '#') options_[name] = product(rest);
      if (word[mark] == '=') draw(name, rest);
    }
    if ((spoilt = below(2))) spoil();
  }

  std::vector<std::vector<char>> results(Index threads) {
    std::vector<std::thread> helpers;
    std::vector<NamedArray> in, out;
    for (Array& a : arrays_) {
      a.length = count(a.bytes) / width(a.element);
      (count(in) < inputs_ ? in : out)
          .push_back({a.name, a.bytes.data(), a.element, {&a.length, 1}});
    }
    std::string options = texts_;
    for (const auto& [name, size] : options_) options += name + "=" + std::to_string(size) + " ";
    std::exception_ptr failure;
    try {
      ThreadPool pool(threads, [&](std::function<void()> help) { helpers.emplace_back(help); });
      run_operation(name_, in, out, options, {}, pool);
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
    Type element;
    std::vector<char> bytes;
    std::string name = {};
    std::int64_t length = 0;
  };

  static Index width(Type e) { return e == Type::kBool ? 1 : e == Type::kDouble ? 8 : 4; }
  Index below(Index n) { return random_() % n; }
  double uniform() { return (below(1000) + 1) / 1000.0; }

  static void set(Array& a, Index k, double value) {
    auto store = [&](auto typed) { std::memcpy(&a.bytes[k * sizeof typed], &typed, sizeof typed); };
    if (a.element == Type::kDouble) return store(value);
    if (a.element == Type::kFloat) return store(static_cast<float>(value));
    a.element == Type::kBool ? store(value != 0) : store(static_cast<std::int32_t>(value));
  }

  template <class Value>
  void add(Type element, Index length, Value value) {
    Array a{element, std::vector<char>(length * width(element))};
    for (Index k = 0; k < length; ++k) set(a, k, value(k));
    arrays_.push_back(std::move(a));
  }

  Index product(const std::string& letters) {
    Index size = 1;
    for (char letter : letters) size *= sizes_[letter];
    return size;
  }

  void draw(const std::string& name, const std::string& word) {
    const Type real = single_ ? Type::kFloat : Type::kDouble, whole = Type::kInt;
    const Index size = product(word.substr(1));
    const Index last = word.size() > 1 ? sizes_[word.back()] : 1;
    const char kind = word[0];
    if (kind == 'r') add(real, size, [&](Index) { return uniform() - 0.9; });
    if (kind == 'w') add(real, size, [&](Index) { return uniform(); });
    if (kind == 'b') add(Type::kBool, size, [&](Index) { return below(2); });
    if (kind == 'i') add(whole, size / last, [&](Index) { return below(last); });
    if (kind == 'n') add(whole, 1, [&](Index) { return size; });
    if (kind == 'h') add(whole, 2, [&](Index) { return size; });
    if (kind == 'u') add(Type::kUnsigned, size, [&](Index) { return below(99); });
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
    if (kind != 'X' && kind != 'D') return void(arrays_.back().name = name);
    const Index rows = size / last, each = kind == 'D' ? last : 1 + below(last);
    add(real, size, [&](Index) { return uniform(); });
    add(Type::kUnsigned, kind == 'X' ? size : 0, [&](Index k) { return k % each; });
    add(Type::kUnsigned, kind == 'X' ? rows + 1 : 0, [&](Index k) { return k * each; });
    auto array = arrays_.end();
    for (const char* part : {"starts", "indices", "values"}) (--array)->name = part_of(name, part);
    options_[part_of(name, "rows")] = rows, options_[part_of(name, "cols")] = last;
  }

  void spoil() {
    const double indices[] = {-1, 0, 1, 7, 100, 1000};
    if (!options_.empty() && below(6) == 0) {
      std::next(options_.begin(), below(count(options_)))->second = indices[below(6)];
      return;
    }
    Array& a = arrays_[below(count(arrays_))];
    const Index length = count(a.bytes) / width(a.element);
    if (length == 0 || below(3) == 0) return a.bytes.resize(below(length + 3) * width(a.element));
    const bool real = a.element == Type::kFloat || a.element == Type::kDouble;
    const double numbers[] = {kNaN, kInfinity, -kInfinity, 0, -1, 1e30};
    set(a, below(length), (real ? numbers : indices)[below(6)]);
  }

  std::mt19937 random_;
  bool single_;
  std::string name_, texts_;
  std::map<std::string, Index> options_;
  std::map<char, Index> sizes_;
  std::vector<Array> arrays_;
  Index inputs_ = 0;
};

const char* complaint(int seed, const char* words) {
  Case call(seed, words);
  try {
    const auto parallel = call.results(3);
    return call.spoilt || parallel == call.results(1) ? nullptr : "the threads changed a result";
  } catch (const std::invalid_argument&) {
    return call.spoilt ? nullptr : "a sound call was refused";
  }
}

}  // namespace
}  // namespace jaxprox

int main(int count, char** arguments) {
  const int seeds = count > 1 ? std::atoi(arguments[1]) : 100;
  int passed = 0, failed = 0;
  for (const char* words : jaxprox::kCalls) {
    for (int seed = 0; seed < seeds; ++seed) {
      const char* text = jaxprox::complaint(seed, words);
      if (text) std::printf("seed %d of %s: %s\n", seed, words, text);
      ++(text ? failed : passed);
    }
  }
  std::printf("kernels: %d passed, %d failed\n", passed, failed);
  return failed > 0;
}
