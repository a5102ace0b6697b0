#pragma once

#include <map>
#include <string>
#include <vector>

#include "client/formats/field.h"

namespace hcov {

/// For each column of text, the labels that its values count, from 0.
using ColumnLabels = std::map<Index, std::vector<std::string>>;

/// Adds the fewest digits that read back exactly.
void AppendNumber(std::string& text, double value);

/// Writes a header, then the rows. No name or label can become a formula in a spreadsheet.
void WriteCsv(const std::string& path, const std::vector<std::string>& names, ConstMatrixRef values,
              const ColumnLabels& labels = {});

/// Each row has its coordinates and its time, as far as they are known, and then its values.
void WriteCsv(const std::string& path, const ResultField& field, const Domain& domain);

/// Each time as a table shows it.
std::vector<std::string> TimeCells(const TimeAxis& time);

}  // namespace hcov
