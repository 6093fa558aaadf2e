export function render({model, el}) {
  const draw = () => { el.innerHTML = model.html }
  model.on("html", () => {
    draw()
    // An error may belong to a field that has been scrolled away.
    const alert = el.querySelector("[role=alert]")
    if (alert) setTimeout(() => alert.scrollIntoView({block: "nearest"}), 100)
  })
  draw()
}
