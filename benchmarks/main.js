// npm run bench [-- part ...]. Exits with 1 if a target is missed.
import os from 'node:os'
import { stolenShare } from './support/cpu.js'
import { percent } from './support/report.js'

const PARTS = [
  'http', 'profile', 'start-up', 'cost', 'gauges', 'overload', 'holds', 'turns', 'sweep',
  'accuracy', 'soak', 'scaling', 'closed-loop'
]
const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS

if (!chosen.every((part) => PARTS.includes(part))) {
  console.error(`Choose from: ${PARTS.join(', ')}`)
  process.exit(2)
}

const machine = `${os.type()} ${os.arch()}, ${os.availableParallelism()} cores of ${os.cpus()[0].model}`
console.log(`Node ${process.version}, ${machine}`)
for (const part of chosen) {
  console.error(`Running ${part}`)
  const { default: runPart } = await import(`./${part}.js`)
  const stolen = await stolenShare(runPart)
  console.log(`During ${part}, the host took ${percent(stolen, 0)} of the CPU time that this machine wanted`)
}
