import neostandard from 'neostandard'

export default [
  ...neostandard({ ts: true, noJsx: true, ignores: neostandard.resolveIgnoresFromGitignore() }),
  { rules: { '@stylistic/max-len': ['error', { code: 120 }] } },
  {
    files: ['**/*.ts'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-explicit-any': 'error'
    }
  }
]
