# Writes the other files of this folder: Rscript make.R. It needs the package haven.
survey <- data.frame(
  x = c(1.5, NA, 3), count = c(1L, NA, 3L), flag = c(TRUE, NA, FALSE), id = c("p", "größe", NA),
  grade = factor(c("high", "low", NA), c("low", "high"), ordered = TRUE), day = as.Date("2024-01-01") + 0:2,
  twice = 1:3, twice = 4:6, check.names = FALSE
)
survey$scaled <- scale(c(1, 2, 3))
survey$mood <- structure(
  c(1, 9, 2), labels = c(sad = 1, glad = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
names(survey)[8] <- "twice"
class(survey) <- c("tbl_df", "tbl", "data.frame")
genes <- matrix(c(1L, 2L, NA, 4L, 5L, 7L), 2, dimnames = list(c("TP53", "MYC"), c("s1", "s2", "s3")))
helper <- function(x) x + 1
saveRDS(survey, "survey.rds")
saveRDS(list(1, "a"), "no_table.rds", compress = "bzip2")
save(survey, genes, helper, file = "both.RData", compress = "xz")
haven::write_sas(data.frame(A = c(1, 2, 9, 1), B = c(0.5, -98, haven::tagged_na("A"), 2), ID = c("p", "q", "r", "s")), "items.sas7bdat")
system("gzip -nf items.sas7bdat")
