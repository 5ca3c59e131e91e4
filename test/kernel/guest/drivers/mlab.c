// SPDX-License-Identifier: GPL-2.0
/* Test-only mdev parent for what the samples lack: it sits on a PCI device (0000:00:00.0) that
 * outlives the module, and its devices have a writable attribute.
 * vendor/setting accepts anything not starting with "bad"; vendor/log lists every store call.
 * ready_after=N refuses devices for N seconds after loading, as a GPU does until its manager runs.
 * names=A,B adds a parent of each name. */
#include <linux/module.h>
#include <linux/pci.h>
#include <linux/mdev.h>
#include <linux/vfio.h>
#include "compat.h"
#define MOST_NAMES 8
static unsigned int ready_after, name_count;
static char *names[MOST_NAMES];
module_param(ready_after, uint, 0644);
module_param_array(names, charp, &name_count, 0444);
static unsigned long loaded_at;
static struct class *named_class;
static struct named { struct device *dev; struct mdev_parent parent; struct mdev_type type, *types; } named[MOST_NAMES];
struct state { struct vfio_device vdev; char log[2048]; };
#define STATE(d) ((struct state *)dev_get_drvdata(d))
static struct mdev_parent parent;
static struct mdev_type type = { .sysfs_name = "one", .pretty_name = "Lab device" }, *types[] = { &type };
static ssize_t setting_store(struct device *d, struct device_attribute *a, const char *b, size_t n)
{
	char *log = STATE(d)->log;
	size_t l = strlen(log);
	scnprintf(log + l, sizeof(STATE(d)->log) - l, "%zu:%*pE\n", n, (int)min_t(size_t, n, 64), b);
	return strncmp(b, "bad", 3) ? n : -EINVAL;
}
static ssize_t log_show(struct device *d, struct device_attribute *a, char *b)
{
	return sysfs_emit(b, "%s", STATE(d)->log);
}
static DEVICE_ATTR_WO(setting);
static DEVICE_ATTR_RO(log);
static struct attribute *attrs[] = { &dev_attr_setting.attr, &dev_attr_log.attr, NULL };
static const struct attribute_group group = { .name = "vendor", .attrs = attrs }, *groups[] = { &group, NULL };
static const struct vfio_device_ops ops = { .name = "mlab", EMULATED_DEVICE_OPS };
static int probe(struct mdev_device *m)
{
	struct state *s;
	int r;
	if (time_before(jiffies, loaded_at + ready_after * HZ))
		return -EIO;
	s = vfio_alloc_device(state, vdev, &m->dev, &ops);
	if (IS_ERR(s))
		return PTR_ERR(s);
	dev_set_drvdata(&m->dev, s);
	if ((r = vfio_register_emulated_iommu_dev(&s->vdev))) /* libvirt ignores an mdev with no iommu_group */
		vfio_put_device(&s->vdev);
	return r;
}
static void remove(struct mdev_device *m)
{
	vfio_unregister_group_dev(&STATE(&m->dev)->vdev);
	vfio_put_device(&STATE(&m->dev)->vdev);
}
static struct mdev_driver drv = { .device_api = "vfio-pci", .max_instances = 4, .probe = probe, .remove = remove,
	.driver = { .name = "mlab", .owner = THIS_MODULE, .dev_groups = groups } };
static int pci_probe(struct pci_dev *p, const struct pci_device_id *id)
{
	return mdev_register_parent(&parent, &p->dev, &drv, types, 1);
}
static void pci_remove(struct pci_dev *p) { mdev_unregister_parent(&parent); }
static const struct pci_device_id ids[] = { /* QEMU's i440FX and Q35 */
	{ PCI_DEVICE(0x8086, 0x1237) }, { PCI_DEVICE(0x8086, 0x29c0) }, {} };
static struct pci_driver pci_drv = { .name = "mlab", .id_table = ids, .probe = pci_probe, .remove = pci_remove };
static int add_named(struct named *n, const char *name)
{
	struct device *d = device_create(named_class, NULL, 0, NULL, "%s", name);
	int r;
	if (IS_ERR(d))
		return PTR_ERR(d);
	n->type.sysfs_name = "one";
	n->types = &n->type;
	if ((r = mdev_register_parent(&n->parent, d, &drv, &n->types, 1)))
		device_unregister(d);
	else
		n->dev = d;
	return r;
}
static void remove_named(void)
{
	struct named *n;
	for (n = named; n < named + MOST_NAMES && n->dev; n++) {
		mdev_unregister_parent(&n->parent);
		device_unregister(n->dev);
	}
	class_destroy(named_class);
}
static int __init start(void)
{
	unsigned int i;
	int r;
	loaded_at = jiffies;
	if ((r = mdev_register_driver(&drv)))
		return r;
	named_class = create_class("mlab");
	r = PTR_ERR_OR_ZERO(named_class);
	for (i = 0; !r && i < name_count; i++)
		r = add_named(&named[i], names[i]);
	if (r || (r = pci_register_driver(&pci_drv))) {
		remove_named();
		mdev_unregister_driver(&drv);
	}
	return r;
}
static void __exit stop(void) { pci_unregister_driver(&pci_drv); remove_named(); mdev_unregister_driver(&drv); }
module_init(start);
module_exit(stop);
MODULE_LICENSE("GPL");
