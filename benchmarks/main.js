// npm run bench [-- part ...]. Exits with 1 if a target is missed.
import os from 'node:os'

const PARTS = ['overload', 'cost', 'turns', 'http', 'sweep', 'accuracy', 'soak', 'scaling', 'closed-loop']
const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS

if (!chosen.every((part) => PARTS.includes(part))) {
  console.error(`Choose from: ${PARTS.join(', ')}`)
  process.exit(2)
}

console.log(`Node ${process.version}, ${os.type()} ${os.arch()}, ${os.availableParallelism()} cores of ${os.cpus()[0].model}`)
for (const part of chosen) await (await import(`./${part}.js`)).default()
