/** Any test may cover any compiled file, and nothing else counts. */
export default () => ['dist/**/*.js']
