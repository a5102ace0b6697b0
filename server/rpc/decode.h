#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "server/layers/inputs.h"
#include "server/rpc/decode_array.h"

namespace hcov::v1 {
class Drift;
class InvertRequest;
class Matrix;
class Model;
class Noise;
class PriorMean;
class SolveRequest;
class Survey;
enum Solver : int;
}  // namespace hcov::v1

// From messages to inputs. Each refuses what is absent, unknown or of the wrong shape.

namespace hcov::server {

/// The default tolerances of products, solves and eigenvalues, and of posteriors and samples.
inline constexpr double kAlgebraTolerance = 1e-6;
inline constexpr double kInferenceTolerance = 1e-4;

ModelInput DecodeModel(const ArrayDecoder& arrays, const v1::Model& model,
                       double default_tolerance);

SurveyInput DecodeSurvey(const ArrayDecoder& arrays, const v1::Survey& survey,
                         const ModelInput& model);

DriftInput DecodeDrift(const ArrayDecoder& arrays, const v1::Drift& drift, const ModelInput& model);

Solver DecodeSolver(v1::Solver solver);

/// "unknown", for messages that ask for one value per unknown. For a space-time model it goes on to
/// say how they are numbered.
std::string UnknownUnit(const ModelInput& model);

/// A matrix with a column per unknown.
MatrixInput DecodeMatrix(const ArrayDecoder& arrays, std::string_view field,
                         const v1::Matrix& matrix, const ModelInput& model);

/// Vectors with a row per unknown.
DenseInput DecodeVectors(const ArrayDecoder& arrays, std::string_view field, const v1::Array& array,
                         const ModelInput& model);

/// For so many rows, each of which is a `unit`.
NoiseInput DecodeNoise(const ArrayDecoder& arrays, const v1::Noise& noise, Index rows,
                       std::string_view unit);

std::variant<double, DenseInput> DecodePriorMean(const ArrayDecoder& arrays,
                                                 const v1::PriorMean& mean,
                                                 const ModelInput& model);

DataInput DecodeData(const ArrayDecoder& arrays, const v1::InvertRequest& request,
                     const ModelInput& model, const SurveyInput& survey);

SolveInput DecodeSolve(const ArrayDecoder& arrays, const v1::SolveRequest& request,
                       const ModelInput& model);

/// The rows of H that are not listed as missing, ascending.
Indices DecodePresentRows(std::span<const std::int64_t> missing, const SurveyInput& survey);

}  // namespace hcov::server
