/* SPDX-License-Identifier: GPL-2.0 */
/* What differs between Debian 12's kernel and Debian 13's. */
#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 4, 0)
#define EMULATED_DEVICE_OPS .release = vfio_free_device
#define create_class(name) class_create(THIS_MODULE, name)
typedef struct device class_device;
#else
#define EMULATED_DEVICE_OPS \
	.bind_iommufd = vfio_iommufd_emulated_bind, .unbind_iommufd = vfio_iommufd_emulated_unbind, \
	.attach_ioas = vfio_iommufd_emulated_attach_ioas, .detach_ioas = vfio_iommufd_emulated_detach_ioas
#define create_class(name) class_create(name)
typedef const struct device class_device;
#endif
