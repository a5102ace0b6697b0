#include "core/operator/kronecker/terms.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov::kronecker {
namespace {

// The entries of one row at one time.
struct Slice {
  Index time;
  Index offset;  // The column of its point 0.
  const Index* columns;
  const double* values;
  Index size;

  Index point(Index k) const { return columns[k] - offset; }
};

void SliceRow(const SparseMatrix& matrix, Index row, Index points, std::vector<Slice>& slices) {
  slices.clear();
  const Index* columns = matrix.innerIndexPtr();
  const Index end = matrix.outerIndexPtr()[row + 1];
  for (Index at = matrix.outerIndexPtr()[row]; at < end;) {
    const Index time = columns[at] / points;
    const Index begin = at;
    while (at < end && columns[at] < (time + 1) * points) ++at;
    slices.push_back({time, time * points, columns + begin, matrix.valuePtr() + begin, at - begin});
  }
}

Index Pivot(const Slice& slice) {
  const auto smaller = [](double a, double b) { return std::abs(a) < std::abs(b); };
  return std::max_element(slice.values, slice.values + slice.size, smaller) - slice.values;
}

bool AreMultiplesOfFirst(const std::vector<Slice>& slices) {
  const Slice& first = slices.front();
  const Index pivot = Pivot(first);
  return std::ranges::all_of(slices, [&](const Slice& slice) {
    if (slice.size != first.size) return false;
    const double ratio = slice.values[pivot] / first.values[pivot];
    for (Index k = 0; k < slice.size; ++k) {
      const double miss = std::abs(slice.values[k] - ratio * first.values[k]);
      if (slice.point(k) != first.point(k) || !(miss <= kRounding * std::abs(slice.values[k]))) {
        return false;
      }
    }
    return true;
  });
}

template <typename Values>
void ReserveLarge(Values& values, Index count) {
  values.reserve(count);
  AdviseHugePages(values.data(), count * sizeof(typename Values::value_type));
}

class TermWriter {
 public:
  TermWriter(const Operand& operand, IndexSpan points, const TimeAxis& time)
      : operand_(operand), time_(time), places_(operand.matrix->cols() / time.size(), -1) {
    for (Index i = 0; i < std::ssize(points); ++i) places_[points[i]] = i;
  }

  Terms Write(bool only_slices) && {
    Index entries = 0;
    for (const RowShape& shape : operand_.rows) {
      if (only_slices || shape.fewest_terms() == shape.slices) entries += shape.entries;
    }
    ReserveLarge(terms_.patterns.index, entries);
    ReserveLarge(terms_.patterns.values, entries);
    for (const RowShape& shape : operand_.rows) {
      SliceRow(*operand_.matrix, shape.row, std::ssize(places_), slices_);
      if (only_slices || shape.fewest_terms() == shape.slices) {
        WriteSlices();
      } else if (shape.separable) {
        WriteProduct();
      } else {
        WriteTracks();
      }
      terms_.starts.push_back(terms_.size());
    }
    return std::move(terms_);
  }

 private:
  void EndTerm() {
    terms_.profiles.EndList();
    terms_.patterns.EndList();
    terms_.rows.push_back(std::ssize(terms_.starts) - 1);
  }

  void WritePattern(const Slice& slice) {
    for (Index k = 0; k < slice.size; ++k) {
      const Index place = places_[slice.point(k)];
      if (place >= 0) terms_.patterns.Add(place, slice.values[k]);
    }
  }

  void WriteSlices() {
    for (const Slice& slice : slices_) {
      WritePattern(slice);
      if (std::ssize(terms_.patterns.index) == terms_.patterns.starts.back()) continue;
      terms_.profiles.Add(time_.step_of(slice.time), 1);
      EndTerm();
    }
  }

  // The pattern is the largest slice, so that no ratio exceeds 1.
  void WriteProduct() {
    const Index pivot = Pivot(slices_.front());
    const Slice& largest = *std::ranges::max_element(
        slices_, {}, [&](const Slice& slice) { return std::abs(slice.values[pivot]); });
    WritePattern(largest);
    for (const Slice& slice : slices_) {
      terms_.profiles.Add(time_.step_of(slice.time), slice.values[pivot] / largest.values[pivot]);
    }
    EndTerm();
  }

  void WriteTracks() {
    struct Entry {
      Index place;
      Index step;
      double value;
    };
    std::vector<Entry> entries;
    for (const Slice& slice : slices_) {
      for (Index k = 0; k < slice.size; ++k) {
        entries.push_back({places_[slice.point(k)], time_.step_of(slice.time), slice.values[k]});
      }
    }
    std::ranges::stable_sort(entries, {}, &Entry::place);
    for (std::size_t k = 0; k < entries.size(); ++k) {
      terms_.profiles.Add(entries[k].step, entries[k].value);
      if (k + 1 < entries.size() && entries[k + 1].place == entries[k].place) continue;
      terms_.patterns.Add(entries[k].place, 1);
      EndTerm();
    }
  }

  const Operand& operand_;
  const TimeAxis& time_;
  Indices places_;
  std::vector<Slice> slices_;
  Terms terms_;
};

// `last_row` holds, for each point, the last row that touched it.
RowShape ShapeOf(Index row, const std::vector<Slice>& slices, const TimeAxis& time,
                 Indices& last_row) {
  RowShape shape = {.row = row,
                    .slices = std::ssize(slices),
                    .first_step = time.size(),
                    .separable = AreMultiplesOfFirst(slices)};
  for (const Slice& slice : slices) {
    shape.entries += slice.size;
    shape.first_step = std::min(shape.first_step, time.step_of(slice.time));
    shape.last_step = std::max(shape.last_step, time.step_of(slice.time));
    for (Index k = 0; k < slice.size; ++k) {
      shape.tracks += static_cast<Index>(std::exchange(last_row[slice.point(k)], row) != row);
    }
  }
  return shape;
}

}  // namespace

Operand Survey(const SparseMatrix& matrix, Index begin, Index end, const TimeAxis& time) {
  const Index points = matrix.cols() / time.size();
  const Index parts = ThreadCount();
  Operand operand = {.matrix = &matrix, .rows = std::vector<RowShape>(end - begin)};
  std::vector<Indices> last_rows(parts, Indices(points, -1));
  ParallelFor(parts, [&](Index part) {
    std::vector<Slice> slices;
    for (Index i = operand.size() * part / parts; i < operand.size() * (part + 1) / parts; ++i) {
      SliceRow(matrix, begin + i, points, slices);
      if (!slices.empty()) operand.rows[i] = ShapeOf(begin + i, slices, time, last_rows[part]);
    }
  });
  std::erase_if(operand.rows, [](const RowShape& shape) { return shape.entries == 0; });
  for (Index point = 0; point < points; ++point) {
    if (std::ranges::any_of(last_rows, [&](const Indices& rows) { return rows[point] >= 0; })) {
      operand.points.push_back(point);
    }
  }
  return operand;
}

Terms FewestTerms(const Operand& operand, const TimeAxis& time) {
  return TermWriter(operand, operand.points, time).Write(false);
}

Terms Slices(const Operand& operand, IndexSpan points, const TimeAxis& time) {
  return TermWriter(operand, points, time).Write(true);
}

Lists SumPatterns(const Terms& terms, Index points, const std::function<double(Index)>& weight) {
  Lists lists;
  Vector sums = Vector::Zero(points);
  Indices last_row(points, -1);
  Indices touched;
  for (Index row = 0; row + 1 < std::ssize(terms.starts); ++row) {
    touched.clear();
    for (Index k = terms.starts[row]; k < terms.starts[row + 1]; ++k) {
      const double factor = weight(k);
      for (Index at = terms.patterns.starts[k]; at < terms.patterns.starts[k + 1]; ++at) {
        const Index place = terms.patterns.index[at];
        if (std::exchange(last_row[place], row) != row) touched.push_back(place);
        sums[place] += factor * terms.patterns.values[at];
      }
    }
    for (const Index place : touched) lists.Add(place, std::exchange(sums[place], 0));
    lists.EndList();
  }
  return lists;
}

SlicesByStep::SlicesByStep(const Terms& slices, Index steps)
    : starts_(steps + 1, 0), slices_(slices.size()) {
  for (Index k = 0; k < slices.size(); ++k) ++starts_[slices.step_of_slice(k) + 1];
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  Indices next = starts_;
  for (Index k = 0; k < slices.size(); ++k) slices_[next[slices.step_of_slice(k)]++] = k;
}

}  // namespace hcov::kronecker
