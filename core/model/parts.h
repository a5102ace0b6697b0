#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/error.h"
#include "hcov/detail/jobs.h"
#include "hcov/detail/model.h"

namespace hcov {

// Finding one's way in a prior of several parts.

/// A prior within another, with the method, the tolerance and the multiple of the whole.
struct Member {
  Prior prior;
  Index first = 0;  ///< Its first unknown.
  /// The blocks that it lies in, outermost first.
  std::vector<std::string> blocks = {};
  /// What errors call it, such as {"part 'flux'", "term 2"}.
  std::vector<std::string> path = {};

  Index size() const { return prior.size(); }

  /// Runs `work`, so that its errors name this member.
  template <typename Work>
  auto Blamed(const Work& work) const {
    try {
      return work();
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kCancelled) throw;
      throw Blame(error);
    }
  }

 private:
  Error Blame(Error error) const;
};

/// One step down, for a prior that has parts.
std::vector<Member> MembersOf(const Prior& whole);
/// The priors without parts that it is made of, in the order given.
std::vector<Member> LeavesOf(const Prior& whole);

/// Where each block begins, at any depth, and where the last ends.
Indices EdgesOf(const Prior& whole);

/// Its blocks, or those of the first term of a sum that has some. It may have none.
std::vector<Member> BlocksOf(const Prior& whole);
/// The block of this name, or with an empty name the whole. `field` is blamed for an unknown name.
Member FindPart(std::string_view field, const Prior& whole, const std::string& name);

/// The prior that says where and when the unknowns are: itself, or a term of a sum.
const Prior& Located(const Prior& prior);

/// The multiple times the overall variance of each kernel. For a prior without parts.
double OverallVariance(const Prior& model);
/// The same prior, less that factor.
Prior WithUnitVariance(Prior model);

/// Any noise as a prior on so many observations. One variance is a multiple of the identity.
Prior AsPrior(const NoiseModel& noise, Index rows);

}  // namespace hcov
