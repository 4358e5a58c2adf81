import { readFileSync } from 'node:fs'
import { projectPath } from './process.js'

export const readPage = (page) => readFileSync(projectPath(page), 'utf8')

/** The code block whose fence has `label` after its language. */
export function snippet (page, label) {
  const match = new RegExp(`^\`\`\`\\w+ ${label}\\n(.*?)^\`\`\``, 'ms').exec(readPage(`docs/${page}`))
  if (!match) throw new Error(`${page} has no snippet ${label}`)
  return match[1]
}
