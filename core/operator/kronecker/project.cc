#include "core/operator/kronecker/project.h"

#include <algorithm>

#include "core/base/parallel.h"
#include "core/base/symmetric.h"
#include "core/operator/kronecker/factor_products.h"
#include "core/operator/kronecker/sweep.h"
#include "core/operator/kronecker/term_product.h"

namespace hcov::kronecker {
namespace {

// In the unit of ApplyCost.
constexpr double kTermCost = 8;
constexpr double kImageValueCost = 0.75;

double Real(Index count) { return static_cast<double>(count); }

// What one right row costs against a left operand, on each route.
class CostModel {
 public:
  CostModel(const TimeAxis& time, const Covariance& space, const Operand& left)
      : exponential_(time.is_exponential()),
        steps_(Real(time.size())),
        points_(Real(std::ssize(left.points))),
        space_(ApplyCost(space)),
        time_(exponential_ ? steps_ : ApplyCost(time.covariance())) {
    for (const RowShape& row : left.rows) {
      const Index entries = row.separable ? row.slices + row.tracks : row.entries;
      const double slices = Real(row.entries) + kTermCost * Real(row.slices);
      terms_ += Real(entries) + kTermCost * Real(row.fewest_terms());
      slices_ += slices;
      straddling_ += slices * Reach(row);
      collapsed_ += Real(row.tracks) + kTermCost;
    }
  }

  double ByTerms(const RowShape& row) const {
    return Real(row.fewest_terms()) * (terms_ / kLanes + space_ + time_);
  }
  double ImagesByStrips(const RowShape& row) const { return Real(row.entries) * points_ / kLanes; }
  double ImagesByApply(const RowShape& row) const { return Real(row.slices) * space_; }

  double SweepBesidesImages(const RowShape& row) const {
    const double values = Real(row.slices) * points_;
    if (!exponential_) return values * (kImageValueCost + steps_ / (2 * kLanes)) + slices_ / kLanes;
    const double met = std::min(slices_, slices_ * Reach(row) + straddling_) + collapsed_;
    return values * kImageValueCost + met / kLanes;
  }

 private:
  double Reach(const RowShape& row) const {
    return Real(row.last_step - row.first_step + 1) / steps_;
  }

  bool exponential_;
  double steps_;
  double points_;
  double space_;  // One product with each factor.
  double time_;
  double terms_ = 0;  // One pass over the left operand, in each form.
  double slices_ = 0;
  double collapsed_ = 0;
  double straddling_ = 0;  // Over the slices of the rows whose windows hold a typical step.
};

// The right rows, shared between the two routes.
struct Plan {
  Operand by_terms;
  Operand swept;
  bool by_strips = true;
  double terms_cost = 0;
  double sweep_cost = 0;

  double cost() const { return terms_cost + sweep_cost; }
};

Plan PlanProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
                 const Operand& right, const Route& route) {
  const CostModel model(time, space, left);
  const auto plan_with = [&](bool by_strips) {
    const Operand none = {.matrix = right.matrix, .points = right.points};
    Plan plan = {.by_terms = none, .swept = none, .by_strips = by_strips};
    for (const RowShape& row : right.rows) {
      const double terms = model.ByTerms(row);
      const double sweep = model.SweepBesidesImages(row) +
                           (by_strips ? model.ImagesByStrips(row) : model.ImagesByApply(row));
      if (route.by_terms.value_or(terms < sweep)) {
        plan.by_terms.rows.push_back(row);
        plan.terms_cost += terms;
      } else {
        plan.swept.rows.push_back(row);
        plan.sweep_cost += sweep;
      }
    }
    if (by_strips && plan.swept.size() > 0) {
      plan.sweep_cost += FactorBlockCost(space, std::ssize(right.points), std::ssize(left.points));
    }
    return plan;
  };
  if (route.by_strips) return plan_with(*route.by_strips);
  return std::min(plan_with(true), plan_with(false),
                  [](const Plan& a, const Plan& b) { return a.cost() < b.cost(); });
}

// Hands out contexts whose progress fills consecutive parts of the whole, by cost.
class Stages {
 public:
  Stages(const Context& context, double cost) : context_(context), cost_(std::max(cost, 1.0)) {}

  Context Next(double cost) {
    Context stage = context_;
    stage.on_progress = [this, before = done_, cost](std::string_view name, double fraction) {
      context_.Report(name, (before + fraction * cost) / cost_);
    };
    done_ += cost;
    return stage;
  }

 private:
  const Context& context_;
  double cost_;
  double done_ = 0;
};

bool BeginsWith(const SparseMatrix& all, const SparseMatrix& top) {
  const auto same = [](const auto* a, const auto* b, Index count) {
    return a == b || std::equal(a, a + count, b);
  };
  return all.rows() >= top.rows() &&
         same(all.outerIndexPtr(), top.outerIndexPtr(), top.rows() + 1) &&
         same(all.innerIndexPtr(), top.innerIndexPtr(), top.nonZeros()) &&
         same(all.valuePtr(), top.valuePtr(), top.nonZeros());
}

}  // namespace

Matrix Project(const TimeAxis& time, const Covariance& space, const SparseMatrix& left,
               const SparseMatrix& right, const Context& context, const Route& route) {
  context.Report("projecting", 0);
  const Index shared = BeginsWith(left, right) ? right.rows() : 0;
  const Operand rest = Survey(left, shared, left.rows(), time);
  const Operand columns = Survey(right, 0, right.rows(), time);
  const Plan square = shared > 0 ? PlanProduct(time, space, columns, columns, route) : Plan{};
  const Plan direct = PlanProduct(time, space, rest, columns, route);
  const Plan swapped = PlanProduct(time, space, columns, rest, route);
  const bool transposed = route.transposed.value_or(swapped.cost() < direct.cost());
  const Plan& plan = transposed ? swapped : direct;
  Stages stages(context, square.cost() + plan.cost());

  Matrix product = LargeMatrix(left.rows(), right.rows());
  ParallelFor(product.cols(), [&](Index j) { product.col(j).setZero(); });
  const Output output = {product.data(), 1, product.rows()};
  if (shared > 0) {
    // Each pair of rows gets a part that adds up with its mirror image to the whole.
    AddTermProduct(time, space, columns, square.by_terms, output, stages.Next(square.terms_cost));
    for (const RowShape& column : square.by_terms.rows) {
      for (const RowShape& row : square.by_terms.rows) output(row.row, column.row) /= 2;
    }
    AddSweptProduct(time, space, square.swept, square.swept,
                    {.lower_half = true, .by_strips = square.by_strips}, output,
                    stages.Next(square.sweep_cost));
    ForMirroredPairs(product.topRows(shared), [](double& a, double& b) { a = b = a + b; });
  }
  const Operand& other = transposed ? columns : rest;
  const Output turned = transposed ? output.Transposed() : output;
  AddTermProduct(time, space, other, plan.by_terms, turned, stages.Next(plan.terms_cost));
  AddSweptProduct(time, space, other, plan.swept, {.by_strips = plan.by_strips}, turned,
                  stages.Next(plan.sweep_cost));
  return product;
}

}  // namespace hcov::kronecker
